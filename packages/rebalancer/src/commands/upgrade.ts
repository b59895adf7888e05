import {
  buildClaims,
  Findings,
  formatChange,
  reconcileCrossingKeys,
  refuseDuplicates,
  requireNewRouters,
} from '@pgyard/admin';
import { CATALOG_FORMAT, checkedIndexes, foreignKeys, installSupport, moveUnderWay } from '@pgyard/shard-map/internal';

import { Cluster } from '../cluster/cluster';
import type { Access } from '../options';

export interface UpgradeReport {
  readonly applied: boolean;
  /** The catalog's format before, and after. */
  readonly from: number;
  readonly to: number;
  readonly changes: readonly string[];
  readonly mapVersion: number;
}

export interface UpgradeOptions extends Access {
  /** Asked once the routers have been checked. False leaves everything as it is. */
  readonly approve: (plan: UpgradeReport) => boolean | Promise<boolean>;
}

/** Raises the catalog to the newest format, and brings the claims of unique values in line with the rows. */
export function upgrade(options: UpgradeOptions): Promise<UpgradeReport> {
  return Cluster.with(options, [], async (cluster) => {
    await cluster.lock();
    const stored = cluster.map;
    if (stored.document.move) throw moveUnderWay('"pgyard upgrade" cannot run');
    const isOld = stored.format < CATALOG_FORMAT;
    const map = isOld ? stored.next({ format: CATALOG_FORMAT }) : stored;
    const home = await cluster.primary(map.home);
    if (isOld) await requireNewRouters(home, map.format);
    const indexes = (await checkedIndexes(home, map)).map(({ definition: { name, table } }) =>
      isOld
        ? `read "${table}", and make its unique constraint "${name}" hold across shards`
        : `read "${table}", and restore any missing claims of its unique constraint "${name}"`,
    );
    const crossing = (map.shards.length > 1 ? await foreignKeys(home, map) : [])
      .filter(({ kind, isRelaxed }) => kind === 'crossing' && !isRelaxed)
      .map(({ name, child }) => `have routers enforce the foreign key "${name}" of "${child.name}" across shards`);
    const changes = [...(isOld ? [formatChange(map.format)] : []), ...indexes, ...crossing];
    const plan = { applied: false, from: stored.format, to: map.format, changes, mapVersion: stored.version };
    if (!(await options.approve(plan))) return plan;

    for (const { name } of map.shards) {
      const primary = await cluster.primary(name);
      await primary.transaction(() => installSupport(primary, stored, name));
    }
    const findings = new Findings();
    if (isOld) {
      await refuseDuplicates(Object.assign(cluster, { map }), findings);
      findings.stopIfRefused();
      await requireNewRouters(home, map.format);
      await cluster.store(map);
    }
    for (const problem of await buildClaims(cluster, true)) findings.refuse('PGYARD_UNIQUE_CONFLICT', ...problem);
    await reconcileCrossingKeys(cluster);
    findings.stopIfRefused();
    return { ...plan, applied: true, mapVersion: map.version };
  });
}
