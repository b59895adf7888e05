import { YardError } from '@pgyard/errors';
import { unsupported, type Relay } from '@pgyard/planner';
import { GUARD_TRIGGER, MAY_NOTIFY_UNCAUGHT_SQL, RELAY_SETTING } from '@pgyard/shard-map/internal';
import type { Lease } from '../../cluster/nodes/lease';
import type { Job } from '../../session/job';
import type { Transaction } from '../../session/transaction';

const named = (schemas: string, names: string): string =>
  `(select * from rows from (pg_catalog.unnest(${schemas}::pg_catalog.name[]), pg_catalog.unnest(${names}::pg_catalog.name[])) wanted)`;

// It gives a function and a table whose work would not be caught on this shard.
const START_SQL = `select pg_catalog.set_config('${RELAY_SETTING}', 'on', true),
  (select pg_catalog.min(proname::pg_catalog.text) from pg_catalog.pg_proc join pg_catalog.pg_namespace n on n.oid = pronamespace
    where proname = any($2::pg_catalog.name[]) and (nspname, proname) in ${named('$1', '$2')} and ${MAY_NOTIFY_UNCAUGHT_SQL}),
  (select pg_catalog.min(name::pg_catalog.text) from ${named('$3', '$4')} wanted(schema, name) where not exists (
    select from pg_catalog.pg_trigger join pg_catalog.pg_class c on c.oid = tgrelid join pg_catalog.pg_namespace n on n.oid = relnamespace
    where nspname = schema and relname = name and tgname = '${GUARD_TRIGGER}' and tgtype & 2 = 2 and tgenabled <> 'D'
      and pg_catalog.to_regproc('pgyard.relay_row') is not null))`;

/** Set if its functions or triggers may, on that shard, do something that belongs on the home shard. */
export function relayOn(isHome: boolean, { effects, route, plan }: Job): Relay | undefined {
  return isHome || route.shard !== undefined || plan.kind === 'ddl' ? undefined : effects.relay;
}

/** Before each such statement, since ROLLBACK TO and RESET undo it: has the shard log those things for the router. */
export async function startRelay({ connection, shard }: Lease, relay: Relay, transaction: Transaction): Promise<void> {
  if (relay.uncaught !== undefined) {
    throw unsupported(
      `${relay.uncaught}() may notify through EXECUTE, which would not reach LISTEN from shard "${shard.name}".`,
      'write PERFORM pg_notify(channel, payload) in its place.',
    );
  }
  const values = [relay.notifiers, relay.tables].flatMap((list) => [
    list.map(({ schema }) => schema),
    list.map(({ name }) => name),
  ]);
  const [, routine, table] = (await connection.rows(START_SQL, values))[0] ?? [];
  if (routine ?? table) {
    throw new YardError(
      'PGYARD_TRIGGER_REACH',
      `shard "${shard.name}" is not set up to hand the home shard ${routine ? `the notifications of ${routine}()` : `new rows of "${table}"`}.`,
      `run "pgyard init" again, as its owner.${routine ? ' Its body must be a string, not BEGIN ATOMIC.' : ' That shard must have the table, without rows.'}`,
    );
  }
  transaction.work.expect(relay.tables);
  transaction.claims.mayComeLate ||= relay.isLate;
}
