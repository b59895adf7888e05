export { asError, describeError, sqlStateOf } from './as-error';
export { TIMED_OUT, within } from './deadline';
export { settleAll } from './settle-all';
export { YardError, type YardErrorCode } from './yard-error';
export { groupBy } from './group-by';
export { direct, isDirect } from './direct-client';
