import type { CreateTableAsStmt, IntoClause, Node, SelectStmt } from 'libpg-query';
import type { PlanContext } from '../placement/plan-context';
import type { Usage } from '../placement/usage';
import type { Plan } from '../plan/plan';
import { referencesOf } from '../sql/references';
import { unsupported } from '../sql/refusals';
import { ddlPlan, temporaryPlan } from './prepare-ddl';
import { sqlOf } from './rewrite-ddl';
import { isTemporary } from './statement-parts';

const IN_TWO_STEPS = 'create the table first, and fill it with INSERT … SELECT.';

/** Plans CREATE TABLE AS, SELECT INTO or CREATE MATERIALIZED VIEW. */
export function planTableAs(given: Node, { map }: PlanContext, usage: Usage): Plan {
  const statement = asCreateTable(given);
  const { into = {}, query, objtype } = statement;
  const tree: Node = { CreateTableAsStmt: statement };
  if (!query || !('SelectStmt' in query) || referencesOf(query).targets.length > 0) {
    throw unsupported('with sharding, a table can be created only from a plain SELECT.', IN_TWO_STEPS);
  }
  const readsShards = usage.keySpaces.length > 0 || usage.hidden !== undefined;
  const mayBeListed = !isTemporary(tree) && map.tables.some(({ name }) => name === into.rel?.relname);
  if (objtype === 'OBJECT_MATVIEW') {
    if (readsShards) return ddlPlan('refresh', tree, map);
    return { ...ddlPlan('mirror', tree, map), shards: [map.home], reason: 'materialized views are on the home shard' };
  }
  const needsRouting = (readsShards || mayBeListed) && !into.skipData;
  if (!needsRouting && isTemporary(tree)) return temporaryPlan(map);
  const plan = ddlPlan('mirror', tree, map);
  if (into.skipData) return plan;
  const emptySql = withoutRows(statement);
  if (!needsRouting) return { ...plan, emptySql };
  const relation = { ...into.rel, relpersistence: 'p' };
  const fillSql = sqlOf({ InsertStmt: { relation, selectStmt: query, override: 'OVERRIDING_NOT_SET' } });
  return { ...plan, emptySql, fillSql, shards: isTemporary(tree) ? [map.home] : plan.shards };
}

function withoutRows({ into = {}, ...statement }: CreateTableAsStmt): string {
  // The deparser leaves out UNLOGGED.
  const isUnlogged = into.rel?.relpersistence === 'u';
  const rel = isUnlogged ? { ...into.rel, relpersistence: 'p' } : into.rel;
  const sql = sqlOf({ CreateTableAsStmt: { ...statement, into: { ...into, rel, skipData: true } } });
  return isUnlogged ? sql.replace('CREATE', 'CREATE UNLOGGED') : sql;
}

function asCreateTable(tree: Node): CreateTableAsStmt {
  if ('CreateTableAsStmt' in tree) return tree.CreateTableAsStmt;
  if (!('SelectStmt' in tree)) throw unsupported('this statement has a SELECT INTO inside it.', IN_TWO_STEPS);
  let into: IntoClause | undefined;
  const strip = ({ intoClause, ...select }: SelectStmt): SelectStmt => {
    into ??= intoClause;
    return select.larg ? { ...select, larg: strip(select.larg) } : select;
  };
  const query = { SelectStmt: strip(tree.SelectStmt) };
  return { query, into, objtype: 'OBJECT_TABLE' };
}
