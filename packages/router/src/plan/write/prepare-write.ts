import { YardError } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';
import type { InsertStmt, Node } from 'libpg-query';
import type { Relation } from '../../schema/schema';
import { relationName } from '../../sql/names';
import { referencesOf } from '../../sql/references';
import { listItems, resTargets } from '../../sql/tree';
import { walk } from '../../sql/walk';
import { keyReader } from '../bind/constant';
import { placementOf } from '../placement';
import type { PlanContext } from '../plan-context';
import type { Planning } from '../prepare-action';
import { prepareReach } from '../reach/prepare-reach';
import { unsupported } from '../refusals';
import { keySpaceOf } from '../usage';

const ONE_KEY = 'write the rows of one key at a time.';

/** Plans a write whose rows are all on one shard. */
export function prepareWrite(tree: Node, context: PlanContext): Planning {
  const { schema, map } = context;
  const references = referencesOf(tree);
  if (references.into) throw unsupported('with sharding, SELECT INTO needs a shard.', 'give the route { shard }.');
  for (const table of references.targets.flatMap((name) => schema.relation(name) ?? [])) {
    if (placementOf(table, map).kind === 'reference' || table.view) {
      throw unsupported(
        `"${table.name}" is a view or a reference table.`,
        'write each shard with the route { shard }.',
      );
    }
    const key = keySpaceOf(table, map)?.placement.key;
    const assigns = (list: Node[] | undefined): void => {
      if (resTargets(list).some(({ name }) => name === key)) {
        throw unsupported(`this statement changes the shard key "${key}".`, 'delete the row and insert it again.');
      }
    };
    walk(tree, {
      UpdateStmt: (node) => assigns(node.targetList),
      InsertStmt: (node) => assigns(node.onConflictClause?.targetList),
      MergeWhenClause: (node) => {
        if (key !== undefined) throw unsupported(`MERGE into "${table.name}" (${node.commandType}).`, ONE_KEY);
      },
    });
  }
  const inserts: ((values: readonly unknown[]) => ShardName[])[] = [];
  walk(tree, {
    InsertStmt: (insert) => {
      const table = insert.relation && schema.relation(relationName(insert.relation));
      inserts.push(table ? ownersOfNewRows(insert, table, context) : () => [map.home]);
    },
  });
  const prepared = prepareReach(tree, context);
  return (values) => {
    const reach = prepared.reach(values);
    const read = reach.kind === 'anywhere' ? [] : reach.kind === 'single' ? [reach.shard] : reach.shards;
    const [shard = map.home, another] = new Set([...read, ...inserts.flatMap((owners) => owners(values))]);
    if (another !== undefined) throw unsupported('this write needs several shards.', ONE_KEY);
    return { kind: 'single', shard, reason: 'all its rows are there' };
  };
}

function ownersOfNewRows(
  insert: InsertStmt,
  table: Relation,
  { map }: PlanContext,
): (values: readonly unknown[]) => ShardName[] {
  const space = keySpaceOf(table, map);
  if (!space) return () => [map.home];
  const { placement, type } = space;
  const columns = insert.cols ? resTargets(insert.cols).map(({ name }) => name) : table.columns.map(({ name }) => name);
  const rows = insert.selectStmt && 'SelectStmt' in insert.selectStmt ? insert.selectStmt.SelectStmt.valuesLists : [];
  if (!rows) throw unsupported(`INSERT … SELECT into the sharded table "${table.name}".`, 'use VALUES.');
  const readers = (rows.length > 0 ? rows : [undefined]).map((row) =>
    keyReader(listItems(row)[columns.indexOf(placement.key)], type),
  );
  return (values) =>
    readers.map((read) => {
      const key = read?.(values);
      const owner = key === null || key === undefined ? undefined : map.ownerOf(placement, type, key);
      if (owner !== undefined) return owner;
      throw new YardError(
        'PGYARD_KEY_MISSING',
        `this INSERT into "${table.name}" gives no value for its shard key "${placement.key}" that a shard owns.`,
        'give the key as a literal or a parameter.',
      );
    });
}
