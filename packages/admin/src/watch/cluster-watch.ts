import { isDeepStrictEqual } from 'node:util';

import { within } from '@pgyard/errors';
import type { ShardMap } from '@pgyard/shard-map';

import { layoutOf } from '../cluster/cluster-layout';
import { findHome, type ClusterSource } from '../cluster/find-home';
import type { NodeAddress } from '../nodes/node-address';
import { fairBytes } from '../nodes/shard-sizes';
import { NodePoller } from './node-poller';
import { ShardWatch } from './shard-watch';
import type { LogEntry, Snapshot } from './snapshot';
import { readWitnessLog } from './witness-log';

const FIRST_ANSWER_WAIT_MS = 3000;
/** A slower answer goes into a later snapshot. */
const ANSWER_WAIT_MS = 500;
const MAX_LOG_ENTRIES = 20;

/** Follows a cluster through moves and failovers. Each shard is watched by itself, so it needs no primary to be up. */
export class ClusterWatch {
  private shards: readonly ShardWatch[] = [];
  private readonly closing = new Set<Promise<void>>();
  private readonly witness: NodePoller<LogEntry[]> | undefined;
  private readonly systemIds = new Set<string>();
  private seen: readonly LogEntry[] = [];

  private constructor(
    private readonly source: ClusterSource,
    private readonly home: NodeAddress,
    private map: ShardMap | undefined,
    witness: NodeAddress | undefined,
  ) {
    this.witness =
      witness && new NodePoller('the witness', witness, (node) => readWitnessLog(node, [...this.systemIds]));
    this.followLayout();
  }

  static async start(source: ClusterSource, witness?: NodeAddress): Promise<ClusterWatch> {
    const { address, map } = await findHome(source, 'optional');
    const watch = new ClusterWatch(source, address, map, witness);
    const answers = watch.shards.flatMap((shard) => [shard.measureLag(), shard.refresh()]);
    await within(FIRST_ANSWER_WAIT_MS, Promise.all(answers));
    return watch;
  }

  async snapshot(): Promise<Snapshot> {
    for (const { systemId } of this.shards.flatMap(({ stats }) => stats)) if (systemId) this.systemIds.add(systemId);
    await within(
      ANSWER_WAIT_MS,
      Promise.all([...this.shards.map((shard) => shard.refresh()), this.witness?.refresh()]),
    );
    for (const { map } of this.shards.flatMap(({ stats }) => stats)) {
      if (map && map.version > (this.map?.version ?? 0)) this.map = map;
    }
    this.followLayout();
    // Lag is the age of a sample, so the time since the last probe would otherwise be most of it.
    await within(ANSWER_WAIT_MS, Promise.all(this.shards.map((shard) => shard.measureLag())));

    const { map, shards, witness } = this;
    const at = new Date();
    for (const shard of shards) this.notePrimary(shard, at);
    const measured = shards.flatMap(({ layout, stats }) => {
      const size = stats.find(({ isPrimary }) => isPrimary)?.size;
      return size ? [[layout.name, size.bytes] as const] : [];
    });
    const bytes = new Map(measured);
    const fair = map && fairBytes(map, bytes);
    const log = [...(witness?.value ?? []), ...this.seen].sort((a, b) => a.at.localeCompare(b.at));
    const isMapOld = map !== undefined && shards[0]?.stats.length === 0;
    return {
      at,
      map,
      nodes: shards.flatMap((shard) => shard.nodes()),
      sizes: shards.map(({ layout: { name } }) => ({
        shard: name,
        bytes: bytes.get(name) ?? null,
        fairBytes: fair?.get(name) ?? null,
      })),
      failovers: log.slice(-MAX_LOG_ENTRIES).reverse(),
      gaps: [
        ...(isMapOld ? ['no node of the home shard answers, so the map may be old.'] : []),
        ...shards.flatMap(({ errors }) => errors),
        ...(witness?.error === undefined ? [] : [witness.error]),
      ],
    };
  }

  async close(): Promise<void> {
    await Promise.all([...this.shards.map((shard) => shard.close()), this.witness?.close(), ...this.closing]);
  }

  private followLayout(): void {
    const before = this.shards;
    this.shards = layoutOf(this.source, this.home, this.map).map((layout) => {
      const old = before.find((shard) => shard.layout.name === layout.name);
      if (old && isDeepStrictEqual(old.layout, layout)) return old;
      return Object.assign(new ShardWatch(layout, () => this.map), { primary: old?.primary });
    });
    for (const gone of before.filter((shard) => !this.shards.includes(shard))) {
      const closed: Promise<void> = gone.close().finally(() => this.closing.delete(closed));
      this.closing.add(closed);
    }
  }

  private notePrimary(shard: ShardWatch, at: Date): void {
    const current = shard.nodes().find(({ role, inRotation }) => role === 'primary' && inRotation)?.address;
    if (current === undefined || current === shard.primary) return;
    if (shard.primary !== undefined) {
      const message = `${current} has taken over from ${shard.primary} as the primary.`;
      this.seen = [...this.seen, { at: at.toISOString(), shard: shard.layout.name, message }].slice(-MAX_LOG_ENTRIES);
    }
    shard.primary = current;
  }
}
