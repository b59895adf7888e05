export { DEFAULT_LIMITS, type Limits } from './limits';
export { Gateway, isLoopback } from './server/gateway';
export { PrivateLogin } from './server/private-login';
export { RoleLogins } from './server/role-logins';
