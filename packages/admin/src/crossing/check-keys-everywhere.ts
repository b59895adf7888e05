import type { AdminConnection } from '@pgyard/connection';
import type { ShardMap } from '@pgyard/shard-map';
import { foreignKeys, listedTables } from '@pgyard/shard-map/internal';

import type { Findings } from '../findings';

/** An unlisted table may exist on the home shard alone. But a shard without it would delete its rows' parents unheard. */
export async function checkKeysEverywhere(
  home: AdminConnection,
  other: AdminConnection,
  map: ShardMap,
  findings: Findings,
): Promise<void> {
  if (map.format < 2 || other === home) return;
  const wanted = (await home.transaction(() => foreignKeys(home, map))).filter(
    ({ kind, child, parent }) => kind === 'crossing' && !child.entry && parent.entry?.placement.kind === 'sharded',
  );
  if (wanted.length === 0) return;
  const [keys, tables] = await other.transaction(
    async () => [await foreignKeys(other, map), await listedTables(other, map)] as const,
  );
  for (const { name, child, parent } of wanted) {
    const isThere = keys.some((key) => key.name === name && key.child.sql === child.sql);
    if (isThere || !tables.some(({ sql }) => sql === parent.sql)) continue;
    findings.refuse(
      'PGYARD_SHARDS_DIFFER',
      `${other.label} lacks the foreign key "${name}" from ${child.sql} to ${parent.sql}, so it could not hold across shards.`,
      `create ${child.sql} there too, with that key and no rows.`,
    );
  }
}
