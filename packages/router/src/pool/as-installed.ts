import type { Relation } from '@pgyard/planner';
import type { ShardMap } from '@pgyard/shard-map';
import type { ForeignKey, ForeignKeyEnd } from '@pgyard/shard-map/internal';
import type { CatalogQuery } from '../cluster/schema/schema-cache';

type Found = Pick<Relation, 'oid' | 'schema' | 'name' | 'ancestors' | 'foreignKeys'>;

/** Answers look-ups as if the tables had the triggers that a cluster with this map and these keys would give them. */
export function asInstalled(query: CatalogQuery, map: ShardMap, keys: readonly ForeignKey[]): CatalogQuery {
  return async (text, values) => {
    const [[json] = []] = await query(text, values);
    const objects = JSON.parse(json ?? '[]') as { relations: readonly Found[] }[];
    const edited = objects.map((named) => ({
      ...named,
      relations: named.relations.map((table) => ({ ...table, ...installedOn(table, map, keys) })),
    }));
    return [[JSON.stringify(edited)]];
  };
}

function installedOn(table: Found, map: ShardMap, keys: readonly ForeignKey[]): Partial<Relation> {
  const family = [table, ...table.ancestors];
  const isHere = (end: ForeignKeyEnd): boolean =>
    family.some((one) => one.schema === end.schema && one.name === end.name);
  const placement = family.map(({ schema, name }) => map.entryOf(schema, name)).find(Boolean)?.placement;
  const own = keys.filter(({ child }) => isHere(child));
  const pointing = keys.filter(({ parent }) => isHere(parent));
  const isKeyless = placement?.kind === 'sharded' && (placement.parent ?? placement.nulls) !== undefined;
  return {
    hasPlacementTrigger: placement !== undefined,
    relocates: isKeyless || pointing.some(({ kind }) => kind === 'parent'),
    placedBy: own.find(({ kind }) => kind === 'parent')?.name ?? null,
    isCrossingParent: pointing.some(({ kind }) => kind === 'crossing'),
    foreignKeys: table.foreignKeys.map((key) => ({
      ...key,
      isRelaxed: own.some(({ name, kind }) => name === key.name && kind === 'crossing'),
    })),
  };
}
