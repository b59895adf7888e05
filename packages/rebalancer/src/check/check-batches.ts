import { checkParentKeys, type Findings } from '@pgyard/admin';
import type { Batch } from '@pgyard/shard-map';

import type { Cluster } from '../cluster/cluster';
import { hasParent } from '../cluster/row-key';
import { tablesMovedBy, readTablesAndClaims, type Table } from '../cluster/tables';
import { checkCrossingKeys } from './check-crossing-keys';
import { checkServers } from './check-servers';
import {
  checkForeignKeys,
  checkKeysGiven,
  checkNoUnownedRows,
  checkOwnTables,
  checkSourceTables,
} from './check-tables';
import { checkMaterializedViews } from './check-views';
import { checkSchemaDrift } from './schema-drift';

/** Runs every check of a move between shards of the map. Changes nothing. */
export async function checkBatches(cluster: Cluster, batches: readonly Batch[], findings: Findings): Promise<void> {
  const { map } = cluster;
  const pairs = new Map(batches.map((batch) => [`${batch.from} ${batch.to}`, batch]));
  for (const pair of pairs.values()) {
    const { from, to } = pair;
    const between = batches.filter((batch) => batch.from === from && batch.to === to);
    const moved = (tables: Table[]): Table[] => [...new Set(between.flatMap((batch) => tablesMovedBy(batch, tables)))];
    const [source, target] = [await cluster.primary(from), await cluster.primary(to)];
    for (const server of [source, target]) await checkParentKeys(server, map, findings);
    findings.stopIfRefused();
    const [given, taken] = [
      moved(await readTablesAndClaims(source, map)),
      moved(await readTablesAndClaims(target, map)),
    ];
    await checkServers(cluster, pair, findings);
    await checkSourceTables(source, given, findings);
    checkOwnTables(source, given, findings);
    checkOwnTables(target, taken, findings);
    await checkSchemaDrift(source, target, map, findings);
    await checkForeignKeys(source, map, between, findings);
    await checkMaterializedViews(source, given, findings);
    await checkMaterializedViews(target, taken, findings);
    findings.stopIfRefused();
    for (const [server, tables] of [
      [source, given],
      [target, taken],
    ] as const)
      await checkKeysGiven(server, tables, findings);
    findings.stopIfRefused();
    await checkNoUnownedRows(source, from, given.filter(hasParent), map, findings);
    await checkNoUnownedRows(target, to, taken, map, findings);
  }
  findings.stopIfRefused();
  await checkCrossingKeys(cluster, batches, findings);
}
