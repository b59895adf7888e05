import type { KeyType } from '../keys/key';
import type { TableDefinition } from './map-document';
import type { ShardMap } from './shard-map';

/** One end of a foreign key. */
export interface KeyEnd {
  /** Missing for an unlisted table. */
  readonly entry: TableDefinition | undefined;
  readonly columns: readonly string[];
  /** That of its shard key, or for a table with a parent that of its top ancestor's. */
  readonly keyType: KeyType | undefined;
}

/**
 * Where the two rows of a foreign key are.
 * - `together`: on one shard by their placements alone.
 * - `parent`: on one shard, since this is the key that places the row.
 * - `local`: on one shard, since each shard enforces it and no move parts them.
 * - `crossing`: anywhere, so routers enforce it.
 */
export type ForeignKeyKind = 'together' | 'parent' | 'local' | 'crossing';

/** Whether triggers may report to routers. They come just before the second shard, and outlast the last but one. */
export function mayCheckAcrossShards({ idSlices, document }: ShardMap): boolean {
  return idSlices.length > 1 || document.move !== undefined;
}

/** The config names a foreign key by its constraint, or by one of its columns. */
export function namesForeignKey(text: string, name: string, columns: readonly string[]): boolean {
  return text === name || columns.includes(text);
}

export function foreignKeyKind(name: string, child: KeyEnd, parent: KeyEnd, placesChild: boolean): ForeignKeyKind {
  const [from, to] = [child.entry?.placement, parent.entry?.placement];
  const isHome = (placement: typeof from): boolean => (placement?.kind ?? 'home') === 'home';
  if (to?.kind === 'reference' || (isHome(from) && isHome(to))) return 'together';
  if (from?.kind !== 'sharded' || to?.kind !== 'sharded') return 'crossing';
  if (placesChild) return 'parent';
  if (from.distribution !== to.distribution || child.keyType !== parent.keyType) return 'crossing';
  if (child.columns.some((column, at) => column === from.key && parent.columns[at] === to.key)) return 'together';
  if (child.entry?.crossing?.some((text) => namesForeignKey(text, name, child.columns))) return 'crossing';
  // One table's shard key is matched with another column, so the two rows have keys of their own.
  const isKey = (columns: readonly string[], key: string): boolean => columns.length === 1 && columns[0] === key;
  return isKey(parent.columns, to.key) || isKey(child.columns, from.key) ? 'crossing' : 'local';
}
