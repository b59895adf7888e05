import { isPlainKeyType, keyTypeOfColumn } from '@pgyard/shard-map/internal';
import type { Node } from 'libpg-query';
import { keyReader, type KeyReader } from '../bind/constant';
import type { PlanContext } from '../placement/plan-context';
import { keySpaceOf } from '../placement/usage';
import { relationName } from '../sql/names';
import { listItems, resTargets, unwrap } from '../sql/tree';
import { insertLeavesWork } from './related-work';

/** The one row of a plain INSERT whose checked values are all constants, so that they can be claimed before it is sent. */
export interface KnownRow {
  /** Undefined if the router draws the shard key, or works it out. */
  readonly key: KeyReader | undefined;
  readonly indexes: readonly { readonly id: string; readonly values: readonly KeyReader[] }[];
}

/** Where this errs the row's trigger refuses the INSERT, which then runs like any other. */
export function knownRowOf(tree: Node, { schema, map }: PlanContext): KnownRow | undefined {
  const insert = unwrap(tree, 'InsertStmt');
  const table = insert?.relation && schema.relation(relationName(insert.relation));
  const space = table && keySpaceOf(table, map);
  if (!space || !isPlainKeyType(space.type) || insert.onConflictClause || insert.withClause) return undefined;
  const [row, another] = unwrap(insert.selectStmt, 'SelectStmt')?.valuesLists?.map(listItems) ?? [];
  if (!row || another || table.triggers.length > 0 || table.hasRules || insertLeavesWork(table)) return undefined;

  const listed = (insert.cols ? resTargets(insert.cols) : table.columns).map(({ name }) => name);
  const givenFor = (name: string): Node | undefined => {
    const node = row[listed.indexOf(name)];
    return unwrap(node, 'SetToDefault') ? undefined : node;
  };
  const readerOf = (name: string | null): KeyReader | undefined => {
    const column = table.columns.find((one) => one.name === name);
    const type = keyTypeOfColumn(column);
    if (!column || !isPlainKeyType(type) || column.nondeterministic) return undefined;
    const hasDefault = column.defaultSql ?? column.domainDefaultSql ?? column.identity ?? column.generated;
    return givenFor(column.name) || hasDefault ? keyReader(givenFor(column.name), type) : (): null => null;
  };

  const indexes: KnownRow['indexes'][number][] = [];
  for (const { claims, keys, isStrict } of table.uniqueIndexes) {
    if (!claims || (claims.drawnColumn && !givenFor(claims.drawnColumn))) continue;
    const values = keys.flatMap((key) => readerOf(key) ?? []);
    if (claims.drawnColumn || !isStrict || values.length < keys.length) return undefined;
    indexes.push({ id: claims.id, values });
  }
  return { key: keyReader(givenFor(space.placement.key), space.type), indexes };
}
