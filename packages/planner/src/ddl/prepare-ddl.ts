import type { ShardMap } from '@pgyard/shard-map';
import type { Node } from 'libpg-query';
import type { DdlPlan, DdlWay } from '../plan/ddl-plan';
import type { Plan } from '../plan/plan';
import { strings } from '../sql/names';
import { unsupported } from '../sql/refusals';
import { destinationOf } from './destination';
import { isTemporary, listedObjects, namesOf } from './statement-parts';

const REASONS: Readonly<Record<DdlWay, string>> = {
  block: 'the sharded tables that it uses must be empty on every shard',
  claims: 'its index is checked across shards',
  mirror: 'every shard has the schema',
  stepwise: 'it runs shard by shard',
  lock: 'the tables may have rows on any shard',
  servers: 'every server has the roles',
  database: 'each shard has a database of its own',
  refresh: 'materialized views are on the home shard',
};

/** Plans DDL or another utility statement that carries no rows. */
export function planDdl(tree: Node, map: ShardMap): Plan {
  const destination = destinationOf(tree);
  if (destination === 'per-server') {
    throw unsupported(
      'this statement is about one server, its files or its replication, so pgyard does not repeat it on every shard.',
      'run it on each shard that needs it, with the route { shard }.',
    );
  }
  if ('DropStmt' in tree && tree.DropStmt.removeType === 'OBJECT_SCHEMA') {
    if (strings(listedObjects(tree)).includes('pgyard')) {
      throw unsupported('the schema "pgyard" holds the catalog of this cluster.', 'leave it out of the statement.');
    }
  }
  if (destination === 'home') return { kind: 'single', shard: map.home, reason: 'only the home shard needs it' };
  if (isTemporary(tree)) return temporaryPlan(map);
  return ddlPlan(destination, tree, map);
}

export function temporaryPlan(map: ShardMap): Plan {
  return { kind: 'single', shard: map.home, reason: 'temporary objects are on the home shard' };
}

export function ddlPlan(way: DdlWay, tree: Node, map: ShardMap): DdlPlan {
  const others = way === 'refresh' ? [] : map.shards.map(({ name }) => name).filter((name) => name !== map.home);
  return { kind: 'ddl', way, shards: [map.home, ...others], reason: REASONS[way], map, tree, names: namesOf(tree) };
}

/** Whether it needs a transaction around it, for all shards to change or none. */
export function isAtomic({ way }: DdlPlan): boolean {
  return way !== 'stepwise' && way !== 'lock';
}
