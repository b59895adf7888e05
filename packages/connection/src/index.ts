export { AdminConnection } from './admin-connection';
export type { ConnectionPolicy } from './connection-policy';
export { formatConninfo } from './format-conninfo';
export { isLockTimeout } from './is-lock-timeout';
