import type { CopyOptions } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type { CopySink } from '../../driver/copy-sink';
import { ShardCopy } from '../../driver/shard-copy';
import { markSubmitted } from '../../session/request';
import type { Attempt } from '../attempt/attempt';
import { BINARY_HEADER_BYTES, BINARY_TRAILER } from './binary-rows';

const SAVEPOINT = 'savepoint pgyard_copy';

/** Runs one COPY TO STDOUT on each shard and passes on their rows as they come, under one header. Gives their number. */
export async function copyOut(
  attempt: Attempt,
  shards: readonly ShardName[],
  sqlFor: (shard: ShardName) => string,
  sink: CopySink,
  options?: CopyOptions,
): Promise<number> {
  const { request, effects } = attempt.job;
  const leases = await attempt.leaseAll(shards);
  const statements = leases.map((lease) => ({ lease, sql: sqlFor(lease.shard.name) }));
  const onEach = async (text: string): Promise<void> => {
    for (const { connection } of leases) await connection.run(text);
  };
  // A reader that leaves early has its read cancelled, which must not fail its transaction. A write runs to its end.
  const isGuarded = attempt.inTransaction && !effects.writes;
  if (sink.signal.aborted && !effects.writes) return 0;
  if (isGuarded) await onEach(SAVEPOINT);

  let failure: Error | undefined;
  let stopping: Promise<unknown> | undefined;
  let hasHeader = false;
  const isBinary = options?.format === 'binary';
  const stop = (): void =>
    void (stopping ??= Promise.resolve().then(() => Promise.all(copies.map((one) => one.stop(0)))));
  const failed = (error: Error): void => {
    if (!stopping) failure = error;
    stop();
  };
  const copies = statements.map(({ lease, sql }) => {
    let isFirst = true;
    const row = (bytes: Buffer): void => {
      let rest = bytes;
      if (isFirst) {
        // From here on it cannot be tried again on another node.
        markSubmitted(request);
        const length = isBinary ? BINARY_HEADER_BYTES : options?.header ? bytes.length : 0;
        if (!hasHeader) sink.write(bytes.subarray(0, length));
        rest = bytes.subarray(length);
        hasHeader = true;
        isFirst = false;
      }
      if (!(isBinary && rest.equals(BINARY_TRAILER))) sink.write(rest);
    };
    return new ShardCopy(lease.connection, lease.shard.name, sql, { row, failed });
  });
  const pause = (): void => copies.forEach((copy) => copy.pause());
  const resume = (): void => copies.forEach((copy) => copy.resume());
  const leave = effects.writes ? resume : stop;
  sink.on('full', pause).on('drain', resume).signal.addEventListener('abort', leave);
  if (sink.signal.aborted) leave();
  await Promise.all(copies.map(({ ended }) => ended));
  sink.off('full', pause).off('drain', resume).signal.removeEventListener('abort', leave);
  await stopping;

  if (failure) throw failure;
  if (isGuarded) await onEach(`${stopping ? `rollback to ${SAVEPOINT}; ` : ''}release ${SAVEPOINT}`);
  if (isBinary) sink.write(BINARY_TRAILER);
  return copies.reduce((sum, { rowCount }) => sum + rowCount, 0);
}
