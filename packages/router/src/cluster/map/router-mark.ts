import { POOLED_ROUTER_ENCODING, ROUTERS_ONLY_SETTING } from '@pgyard/shard-map/internal';
import type { NodeConnection } from '../nodes/node-connection';

/** Tells a shard with `routersOnly` that the connection is a router's, without marking a backend that others share. */
export function routerMarkSql({ processId }: NodeConnection): string {
  return `select case when pg_catalog.pg_backend_pid() = ${Number(processId)}
      then pg_catalog.set_config('${ROUTERS_ONLY_SETTING}', 'off', false)
    when pg_catalog.current_setting('client_encoding') = 'UTF8'
      then pg_catalog.set_config('client_encoding', '${POOLED_ROUTER_ENCODING}', false) end`;
}

/** For a transaction behind a pooler, whose client may have chosen another encoding. */
export const TRANSACTION_MARK_SQL = `set local ${ROUTERS_ONLY_SETTING} = off`;
