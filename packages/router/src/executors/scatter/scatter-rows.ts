import { refusal, type ScatterPlan } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import { copyField } from '../../driver/result-shape';
import type { RawRow } from '../../driver/wire';
import type { ShardAccess } from '../attempt/shard-access';
import type { Batches } from './merge';
import { runFinish } from './run-finish';
import { runMerge } from './run-merge';
import { ScatterRun, type ScatterRequest } from './scatter-run';

/** The answer to a scatter, as the text that a server sends. It holds its connections until it ends, fails or is closed. */
export interface ScatterRows {
  /** As the home shard describes the caller's statement. */
  readonly fields: pg.FieldDef[];
  /** Shards that were left out, which only a partial request allows. */
  readonly missingShards: readonly ShardName[];
  /** Rejects if a shard fails, even while nothing is being read. Never resolves. */
  readonly failure: Promise<never>;
  /** The next rows, never none; undefined at the end. One call at a time. */
  next(): Promise<RawRow[] | undefined>;
  /** Resolves once every connection is idle or destroyed. Never rejects. */
  close(): Promise<void>;
}

export async function openScatter(
  plan: ScatterPlan,
  request: ScatterRequest,
  access: ShardAccess,
): Promise<ScatterRows> {
  const run = new ScatterRun(plan, request, access);
  const { fanOut } = run;
  const closingOnFailure = async <T>(work: Promise<T>): Promise<T> => {
    try {
      return await work;
    } catch (error) {
      await fanOut.close(error);
      throw error;
    }
  };

  // Not guarded: a connection that is still on its way must arrive before it can be let go.
  await closingOnFailure(run.start());
  const batches = await closingOnFailure(fanOut.guard(runUntilSettled(run)));
  // Rows of a shard cannot be taken back once they are handed on.
  fanOut.partial &&= !request.streaming;
  void fanOut.failure.catch((error: unknown) => fanOut.close(error));

  const format = run.binary ? 'binary' : 'text';
  const copyOf = (field: pg.FieldDef, index: number): pg.FieldDef => {
    const { dataTypeModifier } = run.lastFields[index] ?? field;
    return Object.assign(copyField(field), { format, dataTypeModifier });
  };
  return {
    fields: run.known.description.fields.map(copyOf),
    missingShards: plan.shards.filter((shard) => fanOut.missing.has(shard)),
    failure: fanOut.failure,
    async next() {
      for (;;) {
        const batch = await closingOnFailure(fanOut.guard(batches.next()));
        if (batch.done) return fanOut.close().then(() => undefined);
        if (batch.value.length > 0) return batch.value;
      }
    },
    close: () => fanOut.close(),
  };
}

async function runUntilSettled(run: ScatterRun): Promise<Batches> {
  for (;;) {
    try {
      return await runBestStrategy(run);
    } catch (error) {
      if (!(await run.recoverFrom(error))) throw error;
    }
  }
}

async function runBestStrategy(run: ScatterRun): Promise<Batches> {
  for (const strategy of run.plan.read.strategies()) {
    const batches = await (strategy.kind === 'merge' ? runMerge(run, strategy) : runFinish(run, strategy));
    // With every shard gone there is no answer, partial or not.
    run.fanOut.first(run.plan.shards);
    if (batches) return batches;
  }
  throw run.plan.read.locks
    ? refusal('locking', 'its rows cannot be put in order as the shards lock them')
    : refusal('syntax', 'it has a value of a type that cannot be sent from one server to another');
}
