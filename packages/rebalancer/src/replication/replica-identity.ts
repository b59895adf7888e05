import type { Table } from '../cluster/tables';

/** How the WAL will identify a table's rows. A row filter may use only columns of that identity. */
export type Identity =
  | { readonly kind: 'own' | 'full' }
  | { readonly kind: 'index'; readonly columns: readonly string[] }
  | { readonly kind: 'none'; readonly problem: string; readonly hint: string };

export function identityFor(table: Table, major: number): Identity {
  const { identityKind, identityColumns, key, columns, sql } = table;
  const none = (problem: string, hint: string): Identity => ({ kind: 'none', problem, hint });
  // From 18 on, a published table whose identity has a generated column refuses UPDATE and DELETE.
  const barred = major >= 18 ? columns.filter(({ generated }) => generated).map(({ name }) => name) : [];
  if (identityKind === 'f' ? barred.length > 0 : identityColumns.some((name) => barred.includes(name))) {
    return none(
      'has a generated column in its replica identity',
      'make a unique index without one its replica identity.',
    );
  }
  if (identityKind === 'f') return { kind: 'own' };
  if (identityColumns.length === 0) {
    return none(
      'has no replica identity, so its changes could not follow its rows',
      `give it a primary key that is not deferrable, or run ALTER TABLE ${sql} REPLICA IDENTITY FULL.`,
    );
  }
  if (!key || identityColumns.includes(key.placement.key)) return { kind: 'own' };
  if (barred.length === 0 && !table.hasColumnList) return { kind: 'full' };
  if (table.notNull.includes(key.placement.key))
    return { kind: 'index', columns: [key.placement.key, ...identityColumns] };
  return none('needs its shard key in its replica identity', `run ALTER TABLE ${sql} ALTER ${key.sql} SET NOT NULL.`);
}
