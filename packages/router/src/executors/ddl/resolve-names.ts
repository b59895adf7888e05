import type { QualifiedName } from '@pgyard/planner';
import type { Placement, ShardMap } from '@pgyard/shard-map';
import pg from 'pg';
import type { Site } from './site';

export interface Resolved {
  readonly oid: number;
  readonly isTemporary: boolean;
  /** It is a catalog that all the databases of a server share. */
  readonly isShared: boolean;
  /** For an index, that of its table. */
  readonly placement: Placement;
}

export type NameResolver = (name: QualifiedName) => Resolved | undefined;

const RESOLVE_SQL = `
  select wanted.name, c.oid, c.relpersistence, c.relisshared, (
    with recursive up(oid) as (
      select coalesce((select indrelid from pg_catalog.pg_index where indexrelid = c.oid), c.oid)
      union all select inhparent from up join pg_catalog.pg_inherits on inhrelid = up.oid)
    select pg_catalog.json_agg((select array[n.nspname, p.relname]
      from pg_catalog.pg_class p join pg_catalog.pg_namespace n on n.oid = p.relnamespace where p.oid = up.oid)) from up)
  from pg_catalog.unnest($1::pg_catalog.text[]) wanted(name)
  join pg_catalog.pg_class c on c.oid = pg_catalog.to_regclass(wanted.name)`;

export function quoted({ schema, name }: QualifiedName): string {
  return [...(schema === undefined ? [] : [schema]), name].map(pg.escapeIdentifier).join('.');
}

/** What the names mean to this client on one shard. It takes no locks. */
export async function resolveNames(site: Site, map: ShardMap, names: readonly QualifiedName[]): Promise<NameResolver> {
  const rows = names.length === 0 ? [] : await site.rows(RESOLVE_SQL, [[...new Set(names.map(quoted))]]);
  const found = new Map(
    rows.map(([name, oid, persistence, shared, lineage]) => {
      const placements = (JSON.parse(lineage ?? '[]') as [string, string][]).map((table) => map.placementOf(...table));
      const placement: Placement = placements.find(({ kind }) => kind !== 'home') ?? { kind: 'home' };
      return [name, { oid: Number(oid), isTemporary: persistence === 't', isShared: shared === 't', placement }];
    }),
  );
  return (name) => found.get(quoted(name));
}

/** Shards on one server would wait for each other's locks on a shared catalog. */
export function isHomeOnly(relation: Resolved | undefined): boolean {
  return relation !== undefined && (relation.isTemporary || relation.isShared);
}

export function isListed(relation: Resolved | undefined): boolean {
  return relation !== undefined && relation.placement.kind !== 'home';
}
