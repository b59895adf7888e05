import {
  databasesOf,
  dottedName,
  listedObjects,
  relationOf,
  sqlOf,
  withDatabase,
  withObjects,
  withoutSequenceValues,
} from '@pgyard/planner';
import type { Node, RangeVar } from 'libpg-query';
import pg from 'pg';
import type { TextRows } from '../../driver/connection';
import type { DdlRun } from './ddl-run';
import { isHomeOnly, quoted, resolveNames, type NameResolver } from './resolve-names';
import type { Site } from './site';

// Partitions come with their parents.
const OWN_TABLES_SQL = `
  select n.nspname, c.relname from pg_catalog.pg_class c join pg_catalog.pg_namespace n on n.oid = c.relnamespace
  where c.relkind in ('r', 'm', 'p') and not c.relisshared and not c.relispartition and c.relpersistence <> 't'
    and pg_catalog.has_schema_privilege(n.oid, 'USAGE')`;

const CASCADE_SQL = `
  with recursive reached(oid) as (
    select pg_catalog.unnest($1::pg_catalog.oid[])
    union select conrelid from reached join pg_catalog.pg_constraint on confrelid = reached.oid)
  select n.nspname, c.relname from reached join pg_catalog.pg_class c using (oid)
  join pg_catalog.pg_namespace n on n.oid = c.relnamespace where c.oid <> all($1) and c.relpersistence <> 't'`;

/** Whether the statement concerns only objects that the home shard alone has, or looks after. */
export function isForHomeOnly({ plan: { tree, names } }: DdlRun, atHome: NameResolver): boolean {
  if ('ViewStmt' in tree) return names.all.some((name) => !names.subjects.includes(name) && atHome(name)?.isTemporary);
  const found = names.creates ? [] : names.subjects.flatMap((name) => atHome(name) ?? []);
  return found.length > 0 && found.every(isHomeOnly);
}

/**
 * Repeats on another shard what the home shard has done. Unless it is `required`, a shard that lacks the objects is
 * passed over. Resolves to whether it ran.
 */
export async function repeatDdl(
  run: DdlRun,
  site: Site,
  atHome: NameResolver,
  required: boolean,
  reworded?: string,
): Promise<boolean> {
  const { plan, attempt } = run;
  const { text, values } = attempt.job.request;
  const tree = await treeFor(run, site, atHome);
  if (!tree) return false;
  const sql = reworded ?? plan.emptySql ?? (tree === plan.tree ? text : sqlOf(tree));
  const hasEnum = await hasEnumObjects(site, tree);
  if (hasEnum === false) return false;
  // Passing over a list for the sake of one object would leave out the others.
  if (!required && !hasEnum && listedObjects(tree).length <= 1) return site.repeatIfPossible(sql, values);
  await site.repeat(sql, values);
  return true;
}

async function treeFor(run: DdlRun, site: Site, atHome: NameResolver): Promise<Node | undefined> {
  const { tree, way, map } = run.plan;
  if (way === 'database' || ('ReindexStmt' in tree && databasesOf(tree).length > 0)) {
    const own = (await site.value('select pg_catalog.current_database()')) ?? '';
    return databasesOf(tree).join() === own ? tree : withDatabase(tree, own);
  }
  const given = listedObjects(tree);
  if ('VacuumStmt' in tree && given.length === 0 && site.lease.inTransaction)
    return withObjects({ VacuumStmt: { ...tree.VacuumStmt, rels: [] } }, await ownTables(site));
  const objects = [...given, ...(await truncatedByCascade(run, atHome))];
  if (objects.length <= 1 || 'CreateStatsStmt' in tree) return withoutSequenceValues(tree);
  const names = objects.map((object) => relationOf(tree, object));
  const relations = names.filter((name) => name !== undefined);
  const here = await resolveNames(site, map, relations);
  const kept = objects.filter((_object, at) => !names[at] || (here(names[at]) && !isHomeOnly(atHome(names[at]))));
  if (kept.length === 0) return undefined;
  if ('DropStmt' in tree && names.includes(undefined)) return { DropStmt: { ...tree.DropStmt, missing_ok: true } };
  return kept.length === objects.length && objects.length === given.length ? tree : withObjects(tree, kept);
}

// A transaction keeps its locks on the shared catalogs, which the home shard has analysed already.
async function ownTables(site: Site): Promise<Node[]> {
  const rows = await site.rows(OWN_TABLES_SQL);
  return rows.map((row) => ({ VacuumRelation: { relation: rangeOf(row) } }));
}

function rangeOf([schemaname, relname]: TextRows[number]): RangeVar {
  return { schemaname: schemaname ?? undefined, relname: relname ?? '', inh: true, relpersistence: 'p' };
}

// The other shards may lack the foreign keys along which it has spread on the home shard.
async function truncatedByCascade({ plan: { tree, names }, home }: DdlRun, atHome: NameResolver): Promise<Node[]> {
  if (!('TruncateStmt' in tree) || tree.TruncateStmt.behavior !== 'DROP_CASCADE') return [];
  const rows = await home.rows(CASCADE_SQL, [names.subjects.flatMap((name) => atHome(name)?.oid ?? [])]);
  return rows.map((row) => ({ RangeVar: rangeOf(row) }));
}

// A transaction may use the values that it adds to an enum of its own, but only if no savepoint was around either step.
async function hasEnumObjects(site: Site, tree: Node): Promise<boolean | undefined> {
  const exists = async (lookup: string, name: string): Promise<boolean> =>
    (await site.value(`select pg_catalog.${lookup}($1)`, [name])) !== undefined;
  if ('AlterEnumStmt' in tree) return exists('to_regtype', quoted(dottedName(tree.AlterEnumStmt.typeName)));
  if (!('CreateEnumStmt' in tree)) return undefined;
  const { schema } = dottedName(tree.CreateEnumStmt.typeName);
  if (schema === undefined) return (await site.value('select pg_catalog.current_schema()')) !== undefined;
  return exists('to_regnamespace', pg.escapeIdentifier(schema));
}
