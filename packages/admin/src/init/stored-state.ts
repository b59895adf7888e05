import type { AdminConnection } from '@pgyard/connection';
import { readMap, type ShardMap } from '@pgyard/shard-map';
import { readIdentity, type ShardIdentity } from '@pgyard/shard-map/internal';

import type { Findings } from '../findings';
import { catalogOwner, checkSchemaIsOurs, checkSchemaIsPlain } from '../nodes/schema-owner';
import type { ClusterSessions } from './shard-sessions';

/** An empty table that is on the home shard from the first change of a first init until its last. */
export const UNFINISHED_MARK = 'pgyard.unfinished_init';

export type StoredState =
  | { readonly kind: 'none' }
  | { readonly kind: 'unfinished'; readonly clusterId: string }
  | { readonly kind: 'ready'; readonly clusterId: string; readonly map: ShardMap };

/** Checks who owns schema `pgyard`. In an existing cluster that may be another role, but not in a new one. */
export async function checkOwners(shards: ClusterSessions): Promise<void> {
  const home = shards[0].primary;
  const exists = (await home.transaction(() => catalogOwner(home))) !== undefined;
  for (const { primary } of shards)
    await primary.transaction(() => (exists ? checkSchemaIsPlain(primary) : checkSchemaIsOurs(primary)));
}

export function readStoredState(home: AdminConnection): Promise<StoredState> {
  return home.transaction(async () => {
    const { hasMap, unfinished } = await home.row<{ hasMap: boolean; unfinished: boolean }>(
      `SELECT to_regclass('pgyard.map') IS NOT NULL AS "hasMap", to_regclass($1) IS NOT NULL AS unfinished`,
      [UNFINISHED_MARK],
    );
    if (hasMap) {
      const map = await readMap(home);
      return { kind: 'ready', clusterId: map.clusterId, map };
    }
    const identity = unfinished ? await readIdentity(home) : undefined;
    return identity ? { kind: 'unfinished', clusterId: identity.clusterId } : { kind: 'none' };
  });
}

export function identityOf(node: AdminConnection): Promise<ShardIdentity | undefined> {
  return node.transaction(() => readIdentity(node));
}

/** Refuses a database that is already another shard, and one that should be a shard and is not. */
export async function checkIdentities(shards: ClusterSessions, state: StoredState, findings: Findings): Promise<void> {
  for (const { name, primary, replicas } of shards) {
    for (const node of [primary, ...replicas]) {
      const identity = await identityOf(node);
      if (!identity) {
        if (state.kind !== 'ready' || node !== primary) continue;
        const hint = `give the address of the database that holds shard ${name}.`;
        findings.refuse('PGYARD_WRONG_NODE', `${node.label} is not a shard of this cluster.`, hint);
      } else if (state.kind === 'none' || identity.clusterId !== state.clusterId) {
        findings.refuse(
          'PGYARD_WRONG_NODE',
          `${node.label} is already shard ${identity.shard} of a cluster whose home shard is not the first in this config.`,
          'check the addresses and their order. To reuse a database that has left its cluster, run DROP SCHEMA pgyard CASCADE in it.',
        );
      } else if (state.kind === 'ready' && identity.shard !== name) {
        const hint = `list it under "${identity.shard}".`;
        findings.refuse('PGYARD_WRONG_NODE', `${node.label} is shard ${identity.shard}, not shard ${name}.`, hint);
      }
    }
  }
}
