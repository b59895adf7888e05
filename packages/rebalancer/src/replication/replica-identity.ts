import type { Table } from '../cluster/tables';

/**
 * How the WAL will identify a table's rows. A row filter may use only columns of that identity, so `unfiltered` is the
 * table's own where nothing can add the shard key to it.
 */
export type Identity =
  | { readonly kind: 'own' | 'full' | 'unfiltered' }
  | { readonly kind: 'index'; readonly columns: readonly string[] }
  | { readonly kind: 'none'; readonly problem: string; readonly hint: string };

/** The table as it is once a unique index stands in for the identity that it lacks, if it has one that can. */
export function withSpareIdentity(table: Table): Table {
  const { identityKind, identityColumns, spareIndex } = table;
  if (identityKind === 'f' || identityColumns.length > 0 || !spareIndex) return table;
  return { ...table, identityKind: 'i', identityIndex: spareIndex.name, identityColumns: spareIndex.columns };
}

/** Whether the target finds the row that a change is for by comparing all of its values. */
export function isMatchedByValues({ identityColumns, spareIndex }: Table): boolean {
  return identityColumns.length === 0 && !spareIndex;
}

export function identityFor(table: Table): Identity {
  const { identityKind, identityColumns, key, barredColumns: barred, hasColumnList } = withSpareIdentity(table);
  const none = (problem: string, hint: string): Identity => ({ kind: 'none', problem, hint });
  if (identityKind === 'f' ? barred.length > 0 : identityColumns.some((name) => barred.includes(name))) {
    return none(
      'has a generated column in its replica identity',
      'make a unique index without one its replica identity.',
    );
  }
  if (identityKind === 'f') return { kind: 'own' };
  const mayBeFull = barred.length === 0 && !hasColumnList;
  if (identityColumns.length === 0) {
    if (mayBeFull) return { kind: 'full' };
    const why = hasColumnList ? 'a publication lists its columns' : 'it has a generated column';
    return none(
      `has no replica identity, and cannot use FULL since ${why}`,
      'give it a primary key that is not deferrable, or a unique index on columns that are NOT NULL.',
    );
  }
  if (!key || identityColumns.includes(key.placement.key)) return { kind: 'own' };
  if (mayBeFull) return { kind: 'full' };
  if (!table.notNull.includes(key.placement.key)) return { kind: 'unfiltered' };
  return { kind: 'index', columns: [key.placement.key, ...identityColumns] };
}
