import type { Findings } from '@pgyard/admin';
import type { Batch, ShardName } from '@pgyard/shard-map';

import type { Cluster } from '../cluster/cluster';
import { findSeparatedRows, mayBeParted, readForeignKeys } from '../constraints/foreign-keys';
import { findLargeObject, readObjectColumns } from '../constraints/large-objects';
import type { Problem } from '../constraints/problem';
import { findConflict, readUniqueIndexes, type UniqueIndex } from '../constraints/unique-indexes';
import { tablesMovedBy, movedRowsSql, ownedSql, readTables, type Table } from '../cluster/tables';

/** Reads the rows that these batches would carry, in this order, and refuses those that cannot go. Changes nothing. */
export async function checkRows(cluster: Cluster, batches: readonly Batch[], findings: Findings): Promise<void> {
  const problems: Problem[] = [];
  for (const leaving of bySource(batches).values()) {
    problems.push(...(await findSeparations(cluster, leaving)), ...(await largeObjects(cluster, leaving)));
  }
  for (const [at, batch] of batches.entries())
    problems.push(...(await conflicts(cluster, batch, batches.slice(0, at))));
  for (const problem of problems) findings.refuse(...problem);
  findings.stopIfRefused();
}

/** The foreign keys whose two rows the batches would separate. The batches have one source. */
export async function findSeparations(cluster: Cluster, batches: readonly Batch[]): Promise<Problem[]> {
  const [first] = batches;
  if (!first || first.cargo.kind === 'references') return [];
  const source = await cluster.primary(first.from);
  const problems = [];
  for (const key of (await readForeignKeys(source, cluster.map)).filter((one) => mayBeParted(one, cluster.map))) {
    problems.push(await findSeparatedRows(source, key, cluster.map, batches));
  }
  return problems.filter((problem) => problem !== undefined);
}

/** The unique values that a batch would bring to a shard which has them, once the `earlier` batches have moved. */
export async function conflicts(cluster: Cluster, batch: Batch, earlier: readonly Batch[]): Promise<Problem[]> {
  const source = await cluster.primary(batch.from);
  const arrived = bySource(earlier.filter(({ from, to }) => to === batch.to && from !== batch.from));
  // The batch's own rows are left out too, since the target may have copies of them by now.
  const absent = [batch, ...earlier.filter(({ from }) => from === batch.to)];
  const problems = [];
  const tables = tablesMovedBy(batch, await readTables(source, cluster.map));
  for (const index of await readUniqueIndexes(source, tables)) {
    const filter = (batches: readonly Batch[]): string => movedByAny(cluster, batches, index.table);
    const owned = (shard: ShardName): string => ownedSql(cluster.map, index.table, shard);
    const isWhole = countsEveryRow(index, tables);
    const ours = { server: source, filter: isWhole ? owned(batch.from) : filter([batch]) };
    const others = new Map([[batch.to, isWhole ? owned(batch.to) : `NOT ${filter(absent)}`]]);
    for (const [shard, batches] of arrived) others.set(shard, filter(batches));
    for (const [shard, theirs] of others) {
      const server = await cluster.primary(shard);
      problems.push(await findConflict(index, ours, { server, filter: theirs }));
    }
  }
  return problems.filter((problem) => problem !== undefined);
}

/** The target gets every row of a table that has a parent, and those must not find a parent among its own rows. */
function countsEveryRow({ table, columns }: UniqueIndex, tables: readonly Table[]): boolean {
  const parents = tables.flatMap(({ path }) => path?.keys[0].parent ?? []);
  const isPointedAt = parents.some(
    (parent) => table.lineage.includes(parent.oid) && parent.columns.every((name) => columns.includes(name)),
  );
  return table.path !== undefined || isPointedAt;
}

async function largeObjects(cluster: Cluster, batches: readonly Batch[]): Promise<Problem[]> {
  const source = await cluster.primary((batches[0] as Batch).from);
  const problems = [];
  for (const column of await readObjectColumns(source, await readTables(source, cluster.map))) {
    problems.push(await findLargeObject(source, column, movedByAny(cluster, batches, column.table)));
  }
  return problems.filter((problem) => problem !== undefined);
}

function movedByAny({ map }: Cluster, batches: readonly Batch[], table: Table): string {
  return `(${batches.map((batch) => movedRowsSql(map, batch, table)).join(' OR ')})`;
}

function bySource(batches: readonly Batch[]): Map<ShardName, Batch[]> {
  return new Map(batches.map(({ from }) => [from, batches.filter((batch) => batch.from === from)]));
}
