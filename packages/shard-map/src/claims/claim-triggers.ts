import { groupBy } from '@pgyard/errors';
import { escapeIdentifier, escapeLiteral } from 'pg';

import type { Queryable } from '../catalog/catalog';
import { queryJson, withCatalogPath } from '../support/catalog-path';
import { tagOf, type About } from './claim';
import { CLAIM_TRIGGER_PREFIX, claimArguments, TRIGGER_ARGUMENTS_SQL, type ClaimState } from '../support/claim-state';
import type { CheckedIndex } from './checked-index';

/** The triggers that one shard has for one index. */
export interface InstalledIndex extends ClaimState {
  readonly name: string;
  readonly table: string;
  /** Qualified and quoted. */
  readonly tableSql: string;
  readonly triggers: readonly string[];
  /** None is missing or disabled. */
  readonly isWhole: boolean;
}

interface Found {
  readonly trigger: string;
  readonly table: string;
  readonly tableSql: string;
  readonly args: readonly string[];
  readonly isEnabled: boolean;
}

const EVENTS = ['insert', 'update', 'delete'] as const;

const TRIGGERS_SQL = `
  SELECT json_build_object('trigger', tgname, 'table', relname, 'tableSql', tgrelid::regclass::text,
    'args', ${TRIGGER_ARGUMENTS_SQL}, 'isEnabled', tgenabled = 'A')::text AS found
  FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
  WHERE starts_with(tgname, '${CLAIM_TRIGGER_PREFIX}') AND tgparentid = 0 AND relpersistence <> 't'
    AND ($1::name[] IS NULL OR relname = ANY ($1))`;

/** `names` limits it to the tables of those names. */
export async function installedIndexes(db: Queryable, names?: readonly string[]): Promise<InstalledIndex[]> {
  const found = await queryJson<Found>(db, TRIGGERS_SQL, [names ?? null]);
  const idOf = ({ trigger }: Found): string => trigger.slice(CLAIM_TRIGGER_PREFIX.length, trigger.lastIndexOf('_'));
  return [...groupBy(found, (one) => `${one.tableSql} ${idOf(one)}`).values()].map((triggers) => {
    const [{ table, tableSql }] = triggers;
    const id = idOf(triggers[0]);
    const [name = '', , drawnColumn = '', state] = triggers.flatMap(({ args }) => args);
    const isWhole = triggers.filter(({ isEnabled }) => isEnabled).length === EVENTS.length;
    const own = triggers.map(({ trigger }) => trigger);
    return { id, name, table, tableSql, drawnColumn, isBuilt: state === 'built', isWhole, triggers: own };
  });
}

/** Whether these triggers claim just the values that the index needs claimed. */
export function servesIndex(installed: InstalledIndex, { id, drawn }: CheckedIndex): boolean {
  return installed.id === id && installed.drawnColumn === (drawn?.[0] ?? '');
}

/** Whether `installClaimTriggers` would change nothing. */
export function isUpToDate(installed: InstalledIndex, index: CheckedIndex, isBuilt: boolean): boolean {
  const isNamedAlike = installed.name === index.definition.name;
  return servesIndex(installed, index) && isNamedAlike && installed.isWhole && installed.isBuilt === isBuilt;
}

/** Call it in a transaction. It waits for those that are writing the table. */
export async function installClaimTriggers(db: Queryable, index: CheckedIndex, isBuilt: boolean): Promise<void> {
  const { id, tableName, drawn, definition } = index;
  const about = index.about(isBuilt);
  const state = { id, drawnColumn: drawn?.[0] ?? '', isBuilt };
  const args = claimArguments(definition.name, state, JSON.stringify(about)).map(escapeLiteral);
  const statements = EVENTS.flatMap((event) => {
    const name = escapeIdentifier(`${CLAIM_TRIGGER_PREFIX}${id}_${event}`);
    return [
      `CREATE OR REPLACE TRIGGER ${name} AFTER ${event} ON ${tableName} FOR EACH ROW
        WHEN (${plainConditionSql(index, event, about) ?? conditionSql(index, event, about)})
        EXECUTE FUNCTION pgyard.skip_row(${event === 'insert' ? args.join(', ') : ''})`,
      // A server checks unique constraints under session_replication_role too.
      `ALTER TABLE ${tableName} ENABLE ALWAYS TRIGGER ${name}`,
    ];
  });
  await withCatalogPath(db, () => db.query(statements.join(';\n')));
}

export async function dropClaimTriggers(db: Queryable, { tableSql, triggers }: InstalledIndex): Promise<void> {
  await db.query(triggers.map((name) => `DROP TRIGGER ${escapeIdentifier(name)} ON ${tableSql}`).join(';\n'));
}

function plainConditionSql(index: CheckedIndex, event: (typeof EVENTS)[number], about: About): string | undefined {
  const [tag, before, after] = [
    escapeLiteral(tagOf(about)),
    index.plainArgumentsSql('OLD'),
    index.plainArgumentsSql('NEW'),
  ];
  if (before === undefined) return undefined;
  if (event === 'update') return `pgyard.note_plain_change(${tag}, ${before}, ${after})`;
  if (event === 'delete') return `pgyard.note_plain_release(${tag}, ${before})`;
  return `pgyard.${index.drawn ? 'note_plain_id' : 'note_plain_claim'}(${tag}, ${after})`;
}

function conditionSql(index: CheckedIndex, event: (typeof EVENTS)[number], about: About): string {
  const { columns, placement } = index.definition;
  const note = (name: string, row: 'NEW' | 'OLD', more = ''): string =>
    `CASE WHEN ${index.appliesSql(row)} THEN pgyard.${name}(${index.argumentsSql(row, about)}${more}) END`;
  const release = note('note_release', 'OLD');
  if (event === 'delete') return release;
  if (event === 'insert') return index.drawn ? note('note_id', 'NEW') : note('note_claim', 'NEW', ', true');
  const claim = note('note_claim', 'NEW', ', false');
  const read = (row: string): string =>
    `ROW(${[...columns, ...(placement.parent ? [] : [placement.key])].map((column) => `${row}.${escapeIdentifier(column)}`).join(', ')})`;
  return `CASE WHEN pg_catalog.record_image_ne(${read('OLD')}, ${read('NEW')}) THEN ${release} OR ${claim} END`;
}
