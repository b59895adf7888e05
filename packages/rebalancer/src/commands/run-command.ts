import { buildClaims, Findings, reconcileCrossingKeys, type NodeAddress } from '@pgyard/admin';
import type { Batch, ShardDefinition } from '@pgyard/shard-map';
import { setTimeout as sleep } from 'node:timers/promises';

import { runMove, firstOf, type Mover } from '../batch/run-move';
import { checkCrossingKeys } from '../check/check-crossing-keys';
import { checkRows, findSeparations } from '../check/check-rows';
import { Cluster } from '../cluster/cluster';
import { DEFAULT_LIMITS, type BatchReport, type Limits, type MoveOptions, type MoveReport } from '../options';
import { SizeEstimator, total } from '../plan/size-estimator';
import { split } from '../plan/proposals';
import { isOutage } from '../cluster/mover-connection';
import { describeKeyRange } from '../cluster/key-ranges';
import { ProgressTracker } from '../run/progress-tracker';

/** What a command would do. Its checks have passed. */
export interface Proposal {
  readonly batches: readonly Batch[];
  readonly changes?: readonly string[];
  /** Stored in the map along with the first batch. */
  readonly shards?: readonly ShardDefinition[];
  /** Runs before the map is stored. */
  readonly prepare?: () => Promise<void>;
  /** Runs after the map is stored. */
  readonly finish?: () => Promise<void>;
}

export interface Command {
  /** Undefined for `abort`. It is asked once no earlier move is left unfinished. */
  readonly propose: ((cluster: Cluster, estimator: SizeEstimator, findings: Findings) => Promise<Proposal>) | undefined;
  /** Nodes whose passwords the command was given. */
  readonly given?: readonly NodeAddress[];
}

/** How long a server may be away before the move gives up. */
const OUTAGE_MS = 120_000;
const RECONNECT_MS = 250;

/** Finishes an interrupted move, then checks, proposes and carries out a command, riding out restarts of servers. */
export async function runCommand(options: MoveOptions, command: Command): Promise<MoveReport> {
  const operation = new Operation(options, command);
  let latest: Cluster | undefined;
  for (let downSince = Infinity; ; await sleep(RECONNECT_MS)) {
    const startedAt = performance.now();
    try {
      return await Cluster.with(options, command.given ?? [], (cluster) => operation.run((latest = cluster)), latest);
    } catch (error) {
      const now = performance.now();
      downSince = now - startedAt > OUTAGE_MS ? now : Math.min(downSince, now);
      if (!operation.isApproved || !isOutage(error) || now - downSince > OUTAGE_MS) throw error;
      await operation.mover.tracker.waiting(`a server to come back (${(error as Error).message})`);
    }
  }
}

class Operation {
  readonly mover: Mover;
  isApproved = false;
  private hasBegun = false;
  private readonly findings = new Findings();
  private readonly batches: BatchReport[] = [];
  private readonly changes: string[] = [];

  constructor(
    private readonly options: MoveOptions,
    private readonly command: Command,
  ) {
    const given = Object.entries(options.limits ?? {}).filter(([, value]) => value !== undefined);
    const limits = { ...DEFAULT_LIMITS, ...(Object.fromEntries(given) as Partial<Limits>) };
    this.mover = { limits, tracker: new ProgressTracker(options.onProgress), aborts: !command.propose };
  }

  async run(cluster: Cluster): Promise<MoveReport> {
    await cluster.lock();
    const { move } = cluster.map.document;
    if (move && !this.isApproved) {
      const what = `the interrupted move of ${describeKeyRange(move)} from ${move.from} to ${move.to}`;
      const undoes = move.phase === 'undo' || (this.mover.aborts && move.phase === 'copy');
      const ahead = this.mover.aborts ? [] : [...(move.phase === 'copy' ? [move] : []), ...move.queue];
      const proposal = { batches: ahead, changes: [`${undoes ? 'undo' : 'finish'} ${what}`] };
      if (!(await this.approve(cluster, new SizeEstimator(cluster), proposal))) return this.report(cluster, false);
    }
    if (move || this.mover.failure) await runMove(cluster, this.mover);
    if (move) await this.installTriggers(cluster);
    if (this.hasBegun || !this.command.propose) return this.report(cluster, this.isApproved);

    const estimator = new SizeEstimator(cluster);
    const proposal = await this.command.propose(cluster, estimator, this.findings);
    await checkRows(cluster, proposal.batches, this.findings);
    const batches = await this.sized(cluster, proposal.batches, estimator);
    if (batches.length === 0 && !proposal.shards) return this.report(cluster, this.isApproved);
    if (!(await this.approve(cluster, estimator, { ...proposal, batches }))) return this.report(cluster, false);
    await proposal.prepare?.();
    // Claims that a failover has left in doubt must not pass to a shard that would vouch for them.
    if (batches.length > 0) await this.installTriggers(cluster);
    await checkCrossingKeys(cluster, batches, this.findings, true);
    await cluster.store(cluster.map.next({ shards: proposal.shards ?? cluster.map.shards, move: firstOf(batches) }));
    this.hasBegun = true;
    await proposal.finish?.();
    await runMove(cluster, this.mover);
    await this.installTriggers(cluster);
    return this.report(cluster, true);
  }

  /** A shard that has joined needs the triggers of unique values and crossing keys, and the second makes the first need them too. */
  private async installTriggers(cluster: Cluster): Promise<void> {
    try {
      for (const [message, hint] of await buildClaims(cluster)) this.findings.warn(`${message} The way out: ${hint}`);
      await reconcileCrossingKeys(cluster);
    } catch (error) {
      // A move needs only its own two shards and the home shard.
      if (!isOutage(error)) throw error;
      this.findings.warn(
        `the claims of unique values, and foreign keys that cross shards, could not be checked: ${(error as Error).message} Run "pgyard upgrade" later.`,
      );
    }
  }

  private async sized(cluster: Cluster, batches: readonly Batch[], estimator: SizeEstimator): Promise<Batch[]> {
    const { limits } = this.mover;
    const cut: Batch[] = [];
    for (const batch of batches) {
      const length = batch.cargo.kind === 'virtual-shards' ? batch.cargo.virtualShards.length : 1;
      const { bytes } = await estimator.batch(batch);
      const parts = split(batch, Math.max(bytes / limits.batchBytes, length / limits.batchSize));
      const staysWhole = parts.length > 1 && (await findSeparations(cluster, parts)).length > 0;
      if (staysWhole) {
        const what = `${describeKeyRange(batch)} go from ${batch.from} to ${batch.to} in one batch`;
        this.findings.warn(`${what}, since smaller ones would part rows that a foreign key joins.`);
      }
      cut.push(...(staysWhole ? [batch] : parts));
    }
    return cut;
  }

  private async approve(
    cluster: Cluster,
    estimator: SizeEstimator,
    { batches, changes = [] }: Proposal,
  ): Promise<boolean> {
    const reports: BatchReport[] = [];
    for (const batch of batches) {
      reports.push({
        from: batch.from,
        to: batch.to,
        what: describeKeyRange(batch),
        ...(await estimator.batch(batch)),
      });
    }
    this.batches.push(...reports);
    this.changes.push(...changes);
    this.mover.tracker.totalRows += total(reports).rows;
    const plan = { ...this.report(cluster, false), batches: reports, changes };
    return (this.isApproved = await (this.options.approve?.(plan) ?? true));
  }

  private report({ map }: Cluster, applied: boolean): MoveReport {
    const { batches, changes } = this;
    const longestPauseMs = Math.ceil(this.mover.tracker.longestPauseMs);
    return { applied, changes, batches, warnings: [...new Set(this.findings.warnings)], longestPauseMs, map };
  }
}
