import { ShardMap } from '@pgyard/shard-map';
import { isRoutersOnly, moveUnderWay, needsFormat2 } from '@pgyard/shard-map/internal';

import type { Findings } from '../findings';
import { formatTableName } from '../table-name';
import { checkNodes } from './check-nodes';
import { checkParentKeys } from './check-parent-keys';
import { checkCrossingNames, checkRelatedRows } from './check-related-rows';
import { checkRowsOwned, holdsRows } from './check-rows';
import { checkTable, findTables, keyTypeIn, type FoundTable } from './check-tables';
import { formatChange, requireNewRouters } from '../claims/routers';
import { checkUniqueColumns } from './check-unique-columns';
import { checkWrites } from './check-writes';
import { checkSameLayout, describeChanges, describeRoutersOnly, tablesPlacedAnew } from './map-changes';
import { checkReferenceTable, type PendingCopy } from './reference-tables';
import { checkRoutersOnlyRights } from './routers-only';
import type { ClusterSessions } from './shard-sessions';
import { checkIdentities, checkOwners, readStoredState } from './stored-state';
import { sameTable } from './table-facts';
import { checkKeysEverywhere } from '../crossing/check-keys-everywhere';

export interface InitPlan {
  readonly action: 'create' | 'update' | 'none';
  readonly map: ShardMap;
  /** What is to be done to the map, in words. */
  readonly changes: readonly string[];
  readonly copies: readonly PendingCopy[];
  /** It adds to the `routersOnly` of a cluster that may be in use. */
  readonly refusesMore: boolean;
}

type MapPlan = Pick<InitPlan, 'action' | 'map' | 'changes'>;

/** Runs every check and decides what to write. Changes nothing. */
export async function planInit(shards: ClusterSessions, wanted: ShardMap, findings: Findings): Promise<InitPlan> {
  const encoding = await checkNodes(shards, findings);
  findings.stopIfRefused();
  await checkOwners(shards);
  const state = await readStoredState(shards[0].primary);
  const stored = state.kind === 'ready' ? state.map : undefined;
  if (stored?.document.move) throw moveUnderWay('"pgyard init" cannot run');
  if (stored) checkSameLayout(stored, wanted, findings);
  findings.stopIfRefused();
  await checkIdentities(shards, state, findings);
  findings.stopIfRefused();

  const placedAnew = stored ? tablesPlacedAnew(stored, wanted) : wanted.tables;
  const unlisted = placedAnew.filter(({ placement }) => placement.kind === 'home');
  const tables = await findTables(shards, [...wanted.tables, ...unlisted]);
  for (const table of tables.filter(({ placement }) => placement.kind !== 'home')) {
    checkTable(table, wanted, encoding, findings, !placedAnew.some((other) => sameTable(table, other)));
    const lacking = shards.filter((shard) => !table.copies.some((copy) => copy.shard === shard));
    if (lacking.length > 0 && table.copies.length > 0) {
      const names = lacking.map((shard) => shard.name).join(', ');
      findings.warn(`"${formatTableName(table)}" does not exist yet on these shards: ${names}.`);
    }
  }
  findings.stopIfRefused();

  for (const { primary } of shards) {
    await checkParentKeys(primary, wanted, findings, placedAnew);
    findings.stopIfRefused();
  }
  await checkCrossingNames(shards[0].primary, wanted, tables, findings);
  await checkUniqueColumns(shards[0].primary, wanted, tables, findings);
  findings.stopIfRefused();
  const clusterId = state.kind === 'none' ? wanted.clusterId : state.clusterId;
  const plan = stored ? planUpdate(stored, wanted, tables) : await planCreation(wanted, clusterId, tables);
  if (stored && plan.map.format > stored.format) await requireNewRouters(shards[0].primary, plan.map.format);
  for (const { primary } of shards) await checkRoutersOnlyRights(primary, plan.map, findings);
  findings.stopIfRefused();
  // Only the rows of tables placed anew are read: the others are in use, and routers keep them right.
  const copies: PendingCopy[] = [];
  for (const table of tables.filter((found) => placedAnew.some((other) => sameTable(found, other)))) {
    const { placement } = table;
    if (placement.kind === 'sharded') {
      if (!placement.parent) await checkRowsOwned(table, placement, plan.map, findings);
    } else if (placement.kind === 'reference')
      copies.push(...(await checkReferenceTable(table, shards, plan.map, findings)));
    else if (stored?.placementOf(table.schema, table.name).kind === 'sharded')
      await checkOnlyAtHome(table, stored, findings);
  }
  for (const { primary } of shards) await checkKeysEverywhere(shards[0].primary, primary, plan.map, findings);
  await checkRelatedRows(shards, plan.map, placedAnew, findings);
  findings.stopIfRefused();
  await checkWrites(shards, plan.map, findings);
  const refusesMore = plan.map.document.routersOnly?.some((kind) => stored && !isRoutersOnly(stored, kind)) ?? false;
  return { ...plan, copies, refusesMore };
}

async function planCreation(wanted: ShardMap, clusterId: string, tables: readonly FoundTable[]): Promise<MapPlan> {
  let { assignment } = wanted.document;
  let placing = `spread ${wanted.virtualShards} virtual shards over the shards by weight`;
  for (const table of tables) {
    const atHome = table.copies.find((copy) => copy.shard.name === wanted.home);
    if (table.placement.kind === 'sharded' && atHome && (await holdsRows(atHome))) {
      assignment = assignment.map(() => wanted.home);
      placing = `keep all ${wanted.virtualShards} virtual shards on shard ${wanted.home}, where "${formatTableName(table)}" has rows`;
      break;
    }
  }
  return {
    action: 'create',
    map: new ShardMap(1, { ...wanted.document, clusterId, assignment }),
    changes: [`create the catalog on shard ${wanted.home}`, placing, ...describeRoutersOnly(undefined, wanted)],
  };
}

/** A waiver needs no new format, so that it can be in place before an upgrade. */
function formatNeededBy({ document }: ShardMap, tables: readonly FoundTable[]): number {
  const keyTypes = [
    ...document.distributions.map(({ keyType }) => keyType),
    ...tables.flatMap(
      ({ placement, copies: [copy] }) =>
        (placement.kind === 'sharded' && copy && keyTypeIn(copy.facts, placement)) || [],
    ),
  ];
  const usesNewField = ({ lookup, crossing, placement }: FoundTable): boolean =>
    !!(lookup ?? crossing ?? (placement.kind === 'sharded' && (placement.parent ?? placement.nulls)));
  // The shards would refuse the first release's commands, and its routers behind a pooler.
  return document.routersOnly || tables.some(usesNewField) || keyTypes.some(needsFormat2) ? 2 : 1;
}

function planUpdate(stored: ShardMap, wanted: ShardMap, tables: readonly FoundTable[]): MapPlan {
  const format = Math.max(stored.format, formatNeededBy(wanted, tables));
  const changes = [...(format > stored.format ? [formatChange(format)] : []), ...describeChanges(stored, wanted)];
  if (changes.length === 0) return { action: 'none', map: stored, changes };
  // Laid over the stored entries, which may have fields that a later release wrote.
  const map = stored.next({
    ...(format > stored.format && { format }),
    shards: stored.shards.map((shard) => ({
      ...shard,
      peers: undefined,
      ...wanted.shards.find(({ name }) => name === shard.name),
    })),
    tables: wanted.tables.map((table) => ({
      ...stored.tables.find((other) => sameTable(table, other)),
      lookup: undefined,
      assumeUnique: undefined,
      crossing: undefined,
      ...table,
    })),
    distributions: wanted.document.distributions,
    routersOnly: wanted.document.routersOnly,
  });
  return { action: 'update', map, changes };
}

async function checkOnlyAtHome(table: FoundTable, stored: ShardMap, findings: Findings): Promise<void> {
  for (const copy of table.copies) {
    if (copy.shard.name === stored.home || !(await holdsRows(copy))) continue;
    findings.refuse(
      'PGYARD_ROWS_MISPLACED',
      `the config no longer lists "${formatTableName(table)}", which has rows on shard ${copy.shard.name}.`,
      'list it again: an unlisted table is read on the home shard only.',
    );
  }
}
