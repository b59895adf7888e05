import { randomUUID } from 'node:crypto';
import { YardError } from '@pgyard/errors';
import { SqlBuilder, type Column, type Relation, type RoutedDefault } from '@pgyard/planner';
import { isInIdSlices, isTimeKeyType, keyTextSql, keyTypeOfColumn } from '@pgyard/shard-map/internal';
import type { Topology } from '../../cluster/map/topology';
import { idBytes, idSource } from '../../cluster/schema/id-blocks';
import type { TextRows } from '../../driver/connection';
import type { NewIds } from '../../session/new-ids';
import type { Session } from '../../session/session';

/** Who the defaults are for, and how to run a SELECT as that client. */
export interface Drawer {
  readonly session: Session;
  readonly topology: Pick<Topology, 'map'>;
  readonly newIds: NewIds;
  read(select: SqlBuilder): Promise<{ rows: TextRows }>;
}

/** The next `count` values of a column's default, as text. */
export async function drawDefaults(
  run: Drawer,
  table: Relation,
  column: Column,
  routed: RoutedDefault,
  count: number,
): Promise<(string | null)[]> {
  if (count === 0) return [];
  if (routed.kind === 'uuid') return Array.from({ length: count }, () => randomUUID());
  if (routed.kind === 'expression') {
    const [type, value] = [keyTypeOfColumn(column), `CAST(${routed.sql} AS ${column.baseTypeSql})`];
    // A COPY draws under the client's DateStyle.
    const printed = isTimeKeyType(type) ? keyTextSql(type, value) : value;
    const select = new SqlBuilder().add(`SELECT ${printed} FROM pg_catalog.generate_series(1, `);
    return (await run.read(select.bind(count).add(')'))).rows.map(([value]) => value ?? null);
  }
  const { session } = run;
  const source = idSource(table, column, routed.kind === 'sequence' ? routed.sequence : undefined);
  session.sequences.reportHomeDraws();
  const { sequences, transaction } = session;
  const drawn = await (transaction?.changedSchema
    ? sequences.takeIds(source, count, (text, values) => session.schema.ask(text, values, true))
    : session.running.wait(`ids from ${source.sequence}`, sequences.takeIds(source, count)));
  const ids = drawn.map(({ id }) => id);
  const held = drawn.map((one) => (session.heldIds.take(one, transaction) ? one.id : undefined));
  run.newIds.add(table, column.name, held);
  const { map } = run.topology;
  const isTaken = (id: string | undefined): boolean =>
    map !== undefined && id !== undefined && isInIdSlices(map, BigInt(id), idBytes(column));
  if (isTaken(ids[0]) || isTaken(ids.at(-1))) {
    throw new YardError(
      'PGYARD_ID_RANGE',
      `the sequence of "${table.name}"."${column.name}" has reached the numbers that are kept for other shards, and could repeat an id.`,
      'set it back to the highest id below those, or widen the column (docs/sharding.md#ids).',
    );
  }
  session.sequences.routerDrew(source.sequence, ids.at(-1) ?? '');
  return ids;
}
