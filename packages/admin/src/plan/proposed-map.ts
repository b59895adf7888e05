import { ShardMap } from '@pgyard/shard-map';

import type { TableFields } from '../config/config-schema';
import { toTables } from '../config/placements';
import { fieldsOf, type Choices } from './choice';

/** Enough that two keys seldom share a shard by chance. */
const SHARDS = 16;

/** The names of the foreign keys to list under `crossing`, by table. */
export type Crossings = ReadonlyMap<string, readonly string[]>;

/** The map as it would be once the cluster has grown. */
export function proposedMap(choices: Choices, crossings?: Crossings): ShardMap {
  const entries = [...choices].flatMap(([label, choice]): [string, TableFields][] => {
    const fields = fieldsOf(choice, crossings?.get(label));
    return fields ? [[label, fields]] : [];
  });
  const shards = Array.from({ length: SHARDS }, (_, at) => ({ name: `s${at}`, primary: `postgres://s${at}/db` }));
  return ShardMap.create({ shards, tables: toTables(Object.fromEntries(entries)) });
}
