import { setTimeout as sleep } from 'node:timers/promises';

import { updateMap } from '@pgyard/shard-map';
import { createCatalog, SCHEMA_TRUST_MS, writeIdentity } from '@pgyard/shard-map/internal';

import { eventually } from '../eventually';
import type { Findings } from '../findings';
import { claimSchema } from '../nodes/schema-owner';
import { installOnShards } from './install-on-shards';
import type { InitPlan } from './plan-init';
import { copyReferenceTables } from './reference-tables';
import { applyRoutersOnly } from './routers-only';
import type { ClusterSessions } from './shard-sessions';
import { identityOf, UNFINISHED_MARK } from './stored-state';

const REPLAY_WAIT_MS = 5000;

/** Until the map is written routers see no change. A run that was cut short can be repeated. */
export async function applyInit(
  shards: ClusterSessions,
  plan: InitPlan,
  findings: Findings,
  claim: () => Promise<void>,
): Promise<void> {
  const home = shards[0].primary;
  if (plan.action === 'create') {
    for (const { name, primary } of shards) {
      await primary.transaction(async () => {
        await claimSchema(primary);
        await writeIdentity(primary, { clusterId: plan.map.clusterId, shard: name });
        if (primary === home) await home.rows(`CREATE TABLE IF NOT EXISTS ${UNFINISHED_MARK} ()`);
      });
    }
    await checkReplicasFollow(shards, findings);
    findings.stopIfRefused();
  }
  await home.transaction(async () => {
    for (const shard of shards) {
      const tables = plan.copies.filter((copy) => copy.shard === shard).map((copy) => copy.facts);
      if (tables.length > 0)
        await shard.primary.transaction(() => copyReferenceTables(home, shard.primary, tables, plan.map));
    }
  });
  await installOnShards(shards, plan.map, findings);
  if (plan.action === 'create') await claim();
  await applyRoutersOnly(shards, plan.map, 'removals');
  await home.transaction(async () => {
    if (plan.action === 'update') return updateMap(home, plan.map);
    await createCatalog(home, plan.map);
    await home.rows(`DROP TABLE ${UNFINISHED_MARK}`);
  });
  // Routers must have the map by which the claims are made.
  if (plan.action === 'update') await claim();
  // Routers mark their connections once they have read this map, and one behind a pooler cannot be asked if it has.
  if (plan.refusesMore) await sleep(SCHEMA_TRUST_MS);
  await applyRoutersOnly(shards, plan.map);
}

// Servers cloned from one image look alike, so only the identity that a replica replays shows whom it follows.
async function checkReplicasFollow(shards: ClusterSessions, findings: Findings): Promise<void> {
  const checks = shards.flatMap(({ name, replicas }) =>
    replicas.map(async (replica) => {
      await eventually(async () => (await identityOf(replica))?.shard === name, REPLAY_WAIT_MS);
      const identity = await identityOf(replica);
      if (!identity) {
        findings.warn(`${replica.label} has not replayed this change. Check that it follows shard ${name}.`);
      } else if (identity.shard !== name) {
        const message = `${replica.label} follows shard ${identity.shard}, not shard ${name}.`;
        findings.refuse('PGYARD_WRONG_NODE', message, `list it under "${identity.shard}" and run the command again.`);
      }
    }),
  );
  await Promise.all(checks);
}
