import { hash } from 'node:crypto';
import { YardError } from '@pgyard/errors';
import { escapeIdentifier, escapeLiteral } from 'pg';

import type { Queryable } from '../catalog/catalog';
import type { ShardName } from '../map/map-document';
import type { ShardMap } from '../map/shard-map';
import { queryJson, withCatalogPath } from './catalog-path';
import { ID_LENGTH, TRIGGER_ARGUMENTS_SQL } from './claim-state';
import { ownTriggersSql } from './crossing-sql';
import { CROSSING_TRIGGER_PREFIX } from './crossing-state';
import { foreignKeys, matchSql, type ForeignKey, type ForeignKeyEnd } from './foreign-keys';
import { columnTexts, oldAndNewSql } from './trigger-arguments';

type EndAbout = Pick<ForeignKeyEnd, 'schema' | 'name' | 'rows' | 'columns' | 'typesSql'>;

/** What a router must know of a foreign key to enforce it. Its triggers store this, so its fields must not change. */
export interface CrossingKey extends Pick<
  ForeignKey,
  'name' | 'timing' | 'isMatchFull' | 'onDelete' | 'onUpdate' | 'setColumns'
> {
  readonly child: EndAbout;
  readonly parent: EndAbout;
}

/** One step that brings a shard's foreign keys in line with the map. */
export interface CrossingChange {
  /** `relax` leaves a key to the routers, `restore` gives it back to the server, `drop` removes a needless trigger. */
  readonly kind: 'relax' | 'restore' | 'drop';
  readonly key: ForeignKey | undefined;
  /** Those that it locks, qualified and quoted. */
  readonly tables: readonly string[];
  /** Call it in a transaction. */
  apply(db: Queryable): Promise<void>;
}

interface Trigger {
  readonly name: string;
  readonly table: string;
  readonly args: readonly string[];
}

type Installed = Trigger & { readonly isEnabled: boolean };

const TRIGGERS_SQL = `
  SELECT json_build_object('name', tgname, 'table', tgrelid::regclass::text, 'args', ${TRIGGER_ARGUMENTS_SQL},
    'isEnabled', tgenabled IN ('O', 'A'))::text AS found
  FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
  WHERE starts_with(tgname, '${CROSSING_TRIGGER_PREFIX}') AND tgparentid = 0 AND relpersistence <> 't'`;
const SWITCHES_SQL = `
  SELECT (SELECT json_build_object('oid', wanted::int8, 'isOn', bool_and(tgenabled <> 'D'), 'isOff', bool_and(tgenabled = 'D'))
    FROM ${ownTriggersSql('wanted')})::text AS found
  FROM unnest((SELECT $1::oid[])) wanted`;
// Before the first init, the current role is the owner to be.
const CAN_RELAX_SQL = `SELECT to_json(rolsuper)::text AS found FROM pg_roles WHERE rolname = coalesce((
  SELECT pg_get_userbyid(proowner) FROM pg_proc WHERE pronamespace = to_regnamespace('pgyard') AND proname = 'enforce_foreign_key'),
  current_user)`;
const ENFORCE_SQL = 'SELECT pgyard.enforce_foreign_key($1, $2)';

/** Whether the owner of schema `pgyard` is a superuser, who alone may turn off a server's own checks of a foreign key. */
export async function canRelax(db: Queryable): Promise<boolean> {
  return (await queryJson<boolean>(db, CAN_RELAX_SQL))[0] === true;
}

/** Why routers cannot enforce a crossing key, whatever the rights are. */
export function crossingObstacle({ parent, onDelete, onUpdate }: ForeignKey): string | undefined {
  const acts = [onDelete, onUpdate].some((action) => action !== 'no action' && action !== 'restrict');
  // To a trigger, a row that changes its partition looks as if it had been deleted.
  return parent.isPartitioned && acts
    ? 'it has an ON DELETE or ON UPDATE action, and leads to a partitioned table'
    : undefined;
}

/** What one shard lacks. While a cluster has one shard, its server enforces every key. */
export async function crossingChanges(db: Queryable, map: ShardMap, shard: ShardName): Promise<CrossingChange[]> {
  if (map.format < 2) return [];
  const keys = await foreignKeys(db, map);
  const installed = await queryJson<Installed>(db, TRIGGERS_SQL);
  const crossing = keys.filter((key) => key.kind === 'crossing' && map.shards.length > 1 && !crossingObstacle(key));
  const wanted = new Map(crossing.map((key) => [key, triggersFor(key, shard === map.home)]));
  const isSame = (one: Trigger, other: Trigger): boolean => one.name === other.name && one.table === other.table;
  const needless = installed.filter((one) => ![...wanted.values()].flat().some((other) => isSame(one, other)));
  // By its table, since the constraint may have been renamed.
  const marks = (key: ForeignKey): Installed[] =>
    needless.filter(({ table, args }) => table === key.child.sql && args[0] === 'child');
  const former = keys.filter((key) => !wanted.has(key) && marks(key).length > 0);
  const oids = [...crossing, ...former].map(({ oid }) => oid);
  const switches = await queryJson<{ oid: number; isOn: boolean; isOff: boolean }>(db, SWITCHES_SQL, [oids]);
  const switchOf = (key: ForeignKey): (typeof switches)[number] | undefined =>
    switches.find(({ oid }) => oid === key.oid);
  const isInstalled = (trigger: Trigger): boolean =>
    installed.some((one) => isSame(one, trigger) && one.isEnabled && one.args.join('\0') === trigger.args.join('\0'));

  const change = (
    kind: CrossingChange['kind'],
    key: ForeignKey,
    work: (db: Queryable) => Promise<void>,
  ): CrossingChange => {
    const tables = [...new Set([key.parent.sql, key.child.sql])];
    return { kind, key, tables, apply: (on) => withCatalogPath(on, () => work(on)) };
  };
  return [
    ...[...wanted]
      .filter(([key, triggers]) => !(switchOf(key)?.isOff && triggers.every(isInstalled)))
      .map(([key, triggers]) => change('relax', key, (on) => relax(on, key, triggers))),
    ...former
      .filter((key) => !switchOf(key)?.isOn)
      .map((key) => change('restore', key, (on) => restore(on, key, shard))),
    ...needless.map(({ name, table }): CrossingChange => {
      const sql = `DROP TRIGGER IF EXISTS ${escapeIdentifier(name)} ON ${table}`;
      return { kind: 'drop', key: undefined, tables: [table], apply: async (on) => void (await on.query(sql)) };
    }),
  ];
}

function triggersFor(key: ForeignKey, isHome: boolean): Trigger[] {
  const { name, timing, isMatchFull, onDelete, onUpdate, setColumns } = key;
  const end = ({ schema, name, rows, columns, typesSql }: ForeignKeyEnd): EndAbout => ({
    schema,
    name,
    rows,
    columns,
    typesSql,
  });
  const about: CrossingKey = {
    ...{ name, timing, isMatchFull, onDelete, onUpdate, setColumns },
    ...{ child: end(key.child), parent: end(key.parent) },
  };
  const id = hash('sha256', JSON.stringify([key.child.sql, name])).slice(0, ID_LENGTH);
  return (['child', 'parent'] as const).map((side) => {
    const isCopy = key[side].entry?.placement.kind === 'reference' && !isHome;
    const values = isCopy ? '' : oldAndNewSql((row) => columnTexts(key[side], row));
    return {
      name: `${CROSSING_TRIGGER_PREFIX}${id}_${side}`,
      table: key[side].sql,
      args: [side, name, values, JSON.stringify(about)],
    };
  });
}

async function relax(db: Queryable, key: ForeignKey, triggers: readonly Trigger[]): Promise<void> {
  for (const { name, table, args } of triggers) {
    await db.query(`CREATE OR REPLACE TRIGGER ${escapeIdentifier(name)} AFTER UPDATE OR ${args[0] === 'child' ? 'INSERT' : 'DELETE'}
      ON ${table} FOR EACH ROW EXECUTE FUNCTION pgyard.note_crossing(${args.map(escapeLiteral).join(', ')})`);
  }
  await db.query(ENFORCE_SQL, [key.oid, false]);
}

async function restore(db: Queryable, key: ForeignKey, shard: ShardName): Promise<void> {
  const { name, child, parent } = key;
  await db.query(ENFORCE_SQL, [key.oid, true]);
  const columns = child.columns.map((column) => `c.${escapeIdentifier(column)}`).join(', ');
  const { rows } = await db.query(`SELECT FROM ${child.rows} c WHERE num_nulls(${columns}) = 0
    AND NOT EXISTS (SELECT FROM ${parent.rows} p WHERE ${matchSql(key, 'c', child.columns)}) LIMIT 1`);
  if (rows.length === 0 || !key.isValidated) return;
  throw new YardError(
    'PGYARD_DANGLING_ROWS',
    `the foreign key "${name}" would no longer cross shards, but rows of ${child.sql} on shard "${shard}" point to rows of ${parent.sql} on others.`,
    `list "${name}" under "crossing" for that table in pgyard.json, and run "pgyard init".`,
  );
}
