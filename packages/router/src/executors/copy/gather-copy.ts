import { once } from 'node:events';
import { finisherAmong, unsupported, type CopyOutPlan } from '@pgyard/planner';
import type { CopySink } from '../../driver/copy-sink';
import { markSubmitted } from '../../session/request';
import type { Attempt } from '../attempt/attempt';
import { openScatter } from '../scatter/scatter-rows';
import { copyOut } from './copy-out';
import { dialectOf, encodeOnServer } from './encoding';
import { rowPrinter } from './print-rows';

/** Runs a COPY TO STDOUT over several shards, and gives the number of rows. */
export async function gatherCopy(plan: CopyOutPlan, attempt: Attempt, sink: CopySink): Promise<number> {
  const { options, tail, ownRowsSql } = plan.copy;
  const { ownedOnly } = attempt.job.request;
  if (ownRowsSql !== undefined) {
    const sqlFor = (shard: string): string => `COPY (${ownedOnly?.(ownRowsSql, shard) ?? ownRowsSql}) ${tail}`;
    return copyOut(attempt, plan.shards, sqlFor, sink, options);
  }
  if (options.format === 'binary') {
    throw unsupported(
      'the binary format cannot be written for a query that sorts, groups, limits or joins rows from several shards.',
      'use the text or the CSV format.',
    );
  }
  const { session } = attempt;
  // The header must not be out when a shard turns the statement away, to be planned again.
  await attempt.leaseAll(plan.shards);
  const lease = await attempt.lease(finisherAmong(plan.shards, attempt.home));
  // A server checks the options, and prints the header.
  await copyOut(attempt, [lease.shard.name], () => `COPY (SELECT * FROM (${plan.read.text}) q LIMIT 0) ${tail}`, sink);
  const { encoding } = await dialectOf(lease, options.encoding);
  if (sink.signal.aborted) return 0;

  const limits = session.options.gatherLimit;
  const request = { values: [], types: session.types, limits, partial: false, streaming: true, ownedOnly };
  const rows = await openScatter(plan, request, attempt);
  markSubmitted(attempt.job.request);
  const failed = new AbortController();
  rows.failure.catch((error: unknown) => failed.abort(error));
  const signal = AbortSignal.any([sink.signal, failed.signal]);
  let rowCount = 0;
  try {
    const names = rows.fields.map(({ name }) => name);
    const print = rowPrinter(options, names);
    for (let batch = await rows.next(); batch; batch = await rows.next()) {
      if (encoding === 'UTF8') for (const row of batch) sink.write(Buffer.from(print(row)));
      else sink.write(await encodeOnServer(lease, batch.map(print).join(''), encoding));
      rowCount += batch.length;
      if (sink.isFull) await once(sink, 'drain', { signal }).catch(() => undefined);
      failed.signal.throwIfAborted();
      if (sink.signal.aborted) break;
    }
  } finally {
    await rows.close();
  }
  return rowCount;
}
