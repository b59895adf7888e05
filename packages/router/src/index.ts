import { YardError } from '@pgyard/errors';
import pg from 'pg';
import { Pool } from './pool/pool';

export { YardError, type YardErrorCode } from '@pgyard/errors';
export { redactSql, type Consistency, type Route } from '@pgyard/planner';
export type { Recovered } from './commit/resolver';
export type {
  BreakerEvent,
  CommitEvent,
  DriftEvent,
  FallbackEvent,
  FoundBy,
  HealthEvent,
  LagEvent,
  MapEvent,
  NodeVisit,
  PoolEvents,
  RetryEvent,
  RoleEvent,
  RouteEvent,
  StatementEvent,
} from './cluster/events/events';
export type { Readiness, ReadinessOptions } from './pool/readiness';
export { driverFor } from './pool/driver-for';
export type { Explanation } from './pool/explain';
export type { PoolConfig, ReplicaConfig } from './config/options';
export { Pool, type ScopeOptions } from './pool/pool';
export type { NodeStatus, PoolStatus } from './pool/status';

// The rest of pg, so that this module can stand in for it.
export {
  Client,
  Connection,
  DatabaseError,
  defaults,
  escapeIdentifier,
  escapeLiteral,
  Query,
  Result,
  TypeOverrides,
  types,
} from 'pg';
export type {
  ClientBase,
  ClientConfig,
  ConnectionConfig,
  CustomTypesConfig,
  Defaults,
  FieldDef,
  Notification,
  PoolClient,
  PoolOptions,
  QueryArrayConfig,
  QueryArrayResult,
  QueryConfig,
  QueryConfigValues,
  QueryResult,
  QueryResultBase,
  QueryResultRow,
  Submittable,
} from 'pg';

/** Libraries that find pg's native bindings here would use them instead of our Pool. */
export const native = null;

const driver: Omit<typeof pg, 'Pool'> & { Pool: typeof Pool; YardError: typeof YardError } = {
  ...pg,
  Pool,
  YardError,
  native,
};
export default driver;
