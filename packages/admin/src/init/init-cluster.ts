import { YardError } from '@pgyard/errors';
import type { ShardMap } from '@pgyard/shard-map';

import type { Config } from '../config/config';
import { Findings } from '../findings';
import { connectToNode } from '../nodes/connect-to-node';
import { formatTableName } from '../table-name';
import { buildClaims } from '../claims/build-claims';
import { reconcileCrossingKeys } from '../crossing/reconcile-crossing-keys';
import { applyInit } from './apply-init';
import { installOnShards } from './install-on-shards';
import { planInit, type InitPlan } from './plan-init';
import { applyRoutersOnly } from './routers-only';
import { sitesOf, withSessions } from './shard-sessions';

export const DEFAULT_TIMEOUT_MS = 600_000;
/** Held by `init` and by the mover, which both rewrite the shards' guards. "pgyardin" in ASCII. */
export const MAP_LOCK = 0x7067_7961_7264_696en;

export interface InitReport {
  readonly action: InitPlan['action'];
  readonly applied: boolean;
  readonly map: ShardMap;
  readonly changes: readonly string[];
  readonly warnings: readonly string[];
}

export interface InitOptions {
  /** Asked once all checks have passed, if there is something to change. False leaves everything as it is. */
  readonly approve?: (report: InitReport) => boolean | Promise<boolean>;
  /** Runs only the checks. */
  readonly dryRun?: boolean;
  /** For each statement. Checks read whole tables. */
  readonly timeoutMs?: number;
}

/** Checks the nodes of a config, then creates the catalog or brings it in line with the config. */
export async function initCluster(config: Config, options: InitOptions = {}): Promise<InitReport> {
  const { approve = () => true, dryRun = false, timeoutMs = DEFAULT_TIMEOUT_MS } = options;
  const findings = new Findings();
  return withSessions(config, timeoutMs, findings, (shards) =>
    exclusively(config, timeoutMs, async () => {
      const plan = await planInit(shards, config.map, findings);
      const copies = plan.copies.map(
        ({ facts, shard, rows }) => `copy "${formatTableName(facts)}" to shard ${shard.name} (${rows} rows)`,
      );
      const { action, map } = plan;
      const report = {
        action,
        applied: false,
        map,
        changes: [...plan.changes, ...copies],
        warnings: findings.warnings,
      };
      if (dryRun) return report;
      const claim = async (): Promise<void> => {
        const sites = sitesOf(config, shards, map, timeoutMs);
        for (const [message, hint] of await buildClaims(sites)) findings.warn(`${message} The way out: ${hint}`);
        await reconcileCrossingKeys(sites);
      };
      if (action === 'none') {
        await installOnShards(shards, map, findings);
        await claim();
        await applyRoutersOnly(shards, map);
        return report;
      }
      if (!(await approve(report))) return report;
      await applyInit(shards, plan, findings, claim);
      return { ...report, applied: true };
    }),
  );
}

// On a connection of its own, because the work commits several times and a session lock would outlive us in a pooler.
async function exclusively<T>(config: Config, timeoutMs: number, work: () => Promise<T>): Promise<T> {
  const guard = await connectToNode('the home shard', config.shards[0].primary, timeoutMs);
  try {
    return await guard.transaction(async () => {
      const { locked } = await guard.row<{ locked: boolean }>('SELECT pg_try_advisory_xact_lock($1) AS locked', [
        MAP_LOCK,
      ]);
      if (locked) return work();
      throw new YardError(
        'PGYARD_BUSY',
        'a move or another "pgyard init" is running on this cluster.',
        'wait for it to end.',
      );
    });
  } finally {
    await guard.close();
  }
}
