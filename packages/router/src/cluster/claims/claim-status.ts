import type { ShardName } from '@pgyard/shard-map';
import type { Topology } from '../map/topology';
import { withControl } from '../nodes/control';
import type { Node } from '../nodes/node';
import type { Shard } from '../nodes/shard';

interface Status {
  readonly node: Node;
  /** Something outside pgyard has written values there, and no router has claimed them yet. */
  readonly hasUnclaimed: boolean;
  readonly hasLog: boolean;
  /** A failover may have lost claims that it stored. */
  readonly wasPromoted: boolean;
}

const STATUS_SQL = 'select * from pgyard.claim_status()';
const NONE: readonly ShardName[] = [];

/** Which shards may have values that the stored claims do not show. */
export class ClaimStatus {
  private readonly known = new WeakMap<Shard, Status>();
  private readonly asking = new WeakMap<Shard, Promise<unknown>>();

  constructor(private readonly topology: Topology) {}

  /** No promise unless a primary has yet to be asked. A shard that is away counts as it last was. */
  doubted(): readonly ShardName[] | Promise<readonly ShardName[]> {
    let unknown: Shard[] | undefined;
    for (const shard of this.topology.shards.values()) {
      const { primary, monitor } = shard;
      if (primary ? this.known.get(shard)?.node !== primary : !monitor.isSettled) (unknown ??= []).push(shard);
    }
    return unknown
      ? Promise.all(unknown.map((shard) => this.refresh(shard))).then(() => this.lastKnown())
      : this.lastKnown();
  }

  hasLog(shard: Shard): boolean {
    return this.known.get(shard)?.hasLog === true;
  }

  /** Never rejects. */
  refresh(shard: Shard): Promise<unknown> {
    const asking = this.asking.get(shard) ?? this.ask(shard).finally(() => this.asking.delete(shard));
    this.asking.set(shard, asking);
    return asking;
  }

  private async ask(shard: Shard): Promise<void> {
    await shard.monitor.settled;
    const node = shard.primary;
    if (!node) return;
    const rows = await withControl(node, (connection) => connection.rows(STATUS_SQL)).catch(() => []);
    const [hasUnclaimed = false, hasLog = false, wasPromoted = false] = rows[0]?.map((value) => value === 't') ?? [];
    if (rows.length > 0) this.known.set(shard, { node, hasUnclaimed, hasLog, wasPromoted });
  }

  private lastKnown(): readonly ShardName[] {
    let doubted = NONE;
    for (const shard of this.topology.shards.values()) {
      const status = this.known.get(shard);
      const isNewPrimary = status && shard.primary && status.node !== shard.primary;
      if (status?.wasPromoted || isNewPrimary) return [...this.topology.shards.keys()];
      if (status?.hasUnclaimed) doubted = [...doubted, shard.name];
    }
    return doubted;
  }
}
