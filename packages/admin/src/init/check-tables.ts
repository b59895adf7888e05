import { isDeepStrictEqual } from 'node:util';

import type { KeyType, ShardedPlacement, ShardMap, TableDefinition } from '@pgyard/shard-map';
import { keyTypeOfColumn } from '@pgyard/shard-map/internal';

import type { Findings } from '../findings';
import { formatTableName } from '../table-name';
import type { ClusterSessions, ShardSessions } from './shard-sessions';
import { readTableFacts, sameTable, type ColumnFacts, type TableFacts } from './table-facts';

/** A listed table on one shard where it exists. */
export interface TableCopy {
  readonly shard: ShardSessions;
  readonly facts: TableFacts;
}

export interface FoundTable extends TableDefinition {
  readonly copies: readonly TableCopy[];
  /** Tables that the config may have meant. */
  readonly lookalikes: readonly TableFacts[];
}

// In these the server hashes the very bytes that pg sends.
const KEY_ENCODINGS = ['UTF8', 'SQL_ASCII'];

export async function findTables(shards: ClusterSessions, tables: readonly TableDefinition[]): Promise<FoundTable[]> {
  const all: TableCopy[] = [];
  for (const shard of shards) {
    for (const facts of await readTableFacts(shard.primary, tables)) all.push({ shard, facts });
  }
  const unlisted = all.map(({ facts }) => facts).filter((facts) => !tables.some((table) => sameTable(table, facts)));
  return tables.map((table) => ({
    ...table,
    copies: all.filter(({ facts }) => sameTable(facts, table)),
    lookalikes: unlisted.filter(({ name }) => name.toLowerCase() === table.name.toLowerCase()),
  }));
}

export function keyTypeIn(facts: TableFacts, placement: ShardedPlacement): KeyType | undefined {
  return keyTypeOfColumn(facts.columns.find(({ name }) => name === placement.key));
}

/** Checks a table's definition on the shards that have it. One that `wasListed` before it was made may lack its key. */
export function checkTable(
  table: FoundTable,
  map: ShardMap,
  encoding: string,
  findings: Findings,
  wasListed = false,
): void {
  const name = formatTableName(table);
  const [first, ...others] = table.copies;
  const { placement } = table;
  if (placement.kind === 'sharded' && !placement.parent && !KEY_ENCODINGS.includes(encoding)) {
    if (!first || keyTypeIn(first.facts, placement) === 'text') {
      findings.refuse(
        'PGYARD_KEY_TYPE',
        `the shards are encoded in ${encoding}, where the key of "${name}" must exist and be an integer, a uuid, a date or a timestamp.`,
        'use UTF8 databases, or create the table with such a key first.',
      );
    }
  }
  if (!first) return checkNotMisspelled(table, findings);

  const notTable = table.copies.find(({ facts }) => !['r', 'p'].includes(facts.relkind));
  if (notTable) {
    const hint = 'list only ordinary and partitioned tables. For a view, list the tables that it reads.';
    return findings.refuse('PGYARD_TABLE_UNSUPPORTED', `"${name}" on shard ${notTable.shard.name} is no table.`, hint);
  }
  for (const parent of first.facts.parents) {
    if (isDeepStrictEqual(map.placementOf(parent.schema, parent.name), placement)) continue;
    const message = `"${name}" is part of "${formatTableName(parent)}", which is placed differently.`;
    findings.refuse('PGYARD_TABLE_UNSUPPORTED', message, 'list the parent table, with the same key.');
  }
  for (const other of others) checkSameColumns(name, first, other, findings);
  if (placement.kind !== 'sharded' || placement.parent) return;
  if (wasListed && !keyTypeIn(first.facts, placement))
    findings.warn(`"${name}" has no shard key "${placement.key}" yet, so its new rows go to the home shard.`);
  else checkKey(name, first.facts, placement, map, findings);
}

// An unlisted table silently stays on the home shard, so a misspelled name must not pass as "created later".
function checkNotMisspelled(table: FoundTable, findings: Findings): void {
  const name = formatTableName(table);
  const misspelled = table.lookalikes.find(({ schema }) => schema.toLowerCase() === table.schema.toLowerCase());
  const [elsewhere] = table.lookalikes;
  if (misspelled) {
    const message = `there is no table "${name}", but there is "${formatTableName(misspelled)}".`;
    findings.refuse('PGYARD_TABLE_NAME', message, 'write the name in the case that the server stores it in.');
  } else {
    const suggestion = elsewhere ? ` If you mean "${formatTableName(elsewhere)}", list it by that name.` : '';
    findings.warn(`"${name}" does not exist yet. Create it through the pool, or with "pgyard migrate".${suggestion}`);
  }
}

function checkSameColumns(name: string, first: TableCopy, other: TableCopy, findings: Findings): void {
  const describe = (column: ColumnFacts | undefined): string =>
    column ? `"${column.name}" ${column.type}${column.generated ? ' (generated)' : ''}` : 'missing';
  for (let at = 0; at < Math.max(first.facts.columns.length, other.facts.columns.length); at++) {
    const [here, there] = [describe(first.facts.columns[at]), describe(other.facts.columns[at])];
    if (here === there) continue;
    return findings.refuse(
      'PGYARD_SHARDS_DIFFER',
      `column ${at + 1} of "${name}" is ${here} on shard ${first.shard.name}, and ${there} on shard ${other.shard.name}.`,
      'give the table the same columns, in the same order, on every shard.',
    );
  }
}

function checkKey(
  name: string,
  facts: TableFacts,
  placement: ShardedPlacement,
  map: ShardMap,
  findings: Findings,
): void {
  const column = facts.columns.find((candidate) => candidate.name === placement.key);
  if (!column) {
    const hint = `set its "key" to one of: ${facts.columns.map((candidate) => candidate.name).join(', ')}.`;
    return findings.refuse('PGYARD_KEY_COLUMN', `"${name}" has no column "${placement.key}".`, hint);
  }
  const refuse = (problem: string, hint: string): void =>
    findings.refuse('PGYARD_KEY_TYPE', `the shard key "${column.name}" of "${name}" ${problem}.`, hint);
  const type = keyTypeOfColumn(column);
  const wanted = map.document.distributions.find((definition) => definition.name === placement.distribution)?.keyType;
  if (type === undefined) {
    refuse(
      `is of type ${column.type}`,
      'use a column of type smallint, integer, bigint, text, varchar, uuid, date, timestamp or timestamptz, or citext in a UTF8 database.',
    );
  } else if (!column.deterministic) {
    refuse('has a nondeterministic collation', 'use a deterministic one, so that equal keys land on one shard.');
  } else if (column.generated) {
    refuse('is a generated column', 'use a column that statements set themselves, so that pgyard can see its value.');
  } else if (wanted !== undefined && wanted !== type) {
    const problem = `is of type ${column.type}, but distribution "${placement.distribution}" places ${wanted} keys`;
    refuse(problem, `set the distribution's "keyType" to "${type}".`);
  }
}
