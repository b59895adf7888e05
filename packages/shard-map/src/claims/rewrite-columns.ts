import type { UniqueIndex } from './unique-indexes';

/** Gives an index's key or predicate with other SQL in the place of each column. */
export type RewriteColumns = (sql: string, replace: (column: string) => string) => string;

interface ColumnRef {
  readonly fields: readonly { readonly String?: { readonly sval: string } }[];
  readonly location: number;
}

const PREFIX = 'SELECT ';

export async function columnRewriter({ keys, predicate }: UniqueIndex): Promise<RewriteColumns> {
  const plain = new Map(keys.map(({ sql, column }) => [sql, column]));
  if (predicate === null && keys.every(({ column }) => column !== null))
    return (sql, replace) => replace(plain.get(sql) ?? sql);

  // Loaded only here, since most users of this package parse nothing.
  const { loadModule, parseSync, scanSync } = await import('libpg-query');
  await loadModule();
  return (sql, replace) => {
    const text = Buffer.from(PREFIX + sql);
    const { tokens } = scanSync(text.toString());
    let [rewritten, at] = ['', PREFIX.length];
    for (const { fields, location } of columnsIn(parseSync(text.toString())).sort((a, b) => a.location - b.location)) {
      rewritten += text.toString('utf8', at, location) + replace(fields[0]?.String?.sval ?? '');
      at = tokens.find(({ start }) => start === location)?.end ?? location;
    }
    return rewritten + text.toString('utf8', at);
  };
}

function columnsIn(tree: unknown): ColumnRef[] {
  if (typeof tree !== 'object' || tree === null) return [];
  return 'ColumnRef' in tree ? [tree.ColumnRef as ColumnRef] : Object.values(tree).flatMap(columnsIn);
}
