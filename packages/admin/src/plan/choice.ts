import type { TableFields } from '../config/config-schema';
import type { Link } from './schema-model';

interface Sharded {
  readonly reason: string;
  /** Some of its rows may have no tenant. Those live on the home shard. */
  readonly mayLackTenant: boolean;
  /** The foreign key that led to this choice, unless a name did. */
  readonly link?: Link | undefined;
}

export type ShardedChoice =
  | (Sharded & { readonly kind: 'key'; readonly key: string })
  | (Sharded & { readonly kind: 'parent'; readonly parent: string; readonly via: string | undefined });

/** Where a table's rows should be, and why. */
export type Choice = ShardedChoice | { readonly kind: 'reference' | 'home'; readonly reason: string };

/** By the tables' labels. */
export type Choices = ReadonlyMap<string, Choice>;

export function isSharded(choice: Choice | undefined): choice is ShardedChoice {
  return choice?.kind === 'key' || choice?.kind === 'parent';
}

/** The table's entry in a config. A home table has none. */
export function fieldsOf(choice: Choice, crossing: readonly string[] = []): TableFields | undefined {
  const declared = crossing.length > 0 && { crossing: [...new Set(crossing)] };
  switch (choice.kind) {
    case 'key':
      return { key: choice.key, ...(choice.mayLackTenant && { nulls: 'home' }), ...declared };
    case 'parent':
      return { parent: choice.parent, ...(choice.via !== undefined && { via: choice.via }), ...declared };
    case 'reference':
      return { reference: true };
    case 'home':
      return undefined;
  }
}
