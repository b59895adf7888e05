import { POOLED_ROUTER_SUFFIX, ROUTERS_ONLY_SETTING } from '@pgyard/shard-map/internal';
import type { NodeConnection } from '../nodes/node-connection';

/** The longest application_name that leaves room for the suffix. */
const NAME_LENGTH = 63 - POOLED_ROUTER_SUFFIX.length;

/**
 * Tells a shard with `routersOnly` that the connection is a router's. Behind a pooler a setting of ours would stay on a
 * backend that others share, whereas application_name follows its client from one backend to the next.
 */
export function routerMarkSql({ processId }: NodeConnection): string {
  return `select case when pg_catalog.pg_backend_pid() = ${Number(processId)}
      then pg_catalog.set_config('${ROUTERS_ONLY_SETTING}', 'off', false)
    when pg_catalog.right(name, ${POOLED_ROUTER_SUFFIX.length}) <> '${POOLED_ROUTER_SUFFIX}'
      then pg_catalog.set_config('application_name', pg_catalog.left(name, ${NAME_LENGTH}) || '${POOLED_ROUTER_SUFFIX}', false) end
    from pg_catalog.current_setting('application_name') name`;
}

/** For a transaction behind a pooler, which may change its application_name. */
export const TRANSACTION_MARK_SQL = `set local ${ROUTERS_ONLY_SETTING} = off`;
