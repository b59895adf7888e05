import type { StoredIndex } from '@pgyard/planner';
import { claimTableName } from '@pgyard/shard-map/internal';
import { AS_TEXT } from '../../driver/connection';
import type { Stored } from '../../driver/messages';
import { withControl } from '../nodes/control';
import type { Node } from '../nodes/node';
import type { NodeConnection } from '../nodes/node-connection';

const LOOK_UP_SQL = 'select hash, key from pgyard.look_up($1, $2)';
const NAME = 'pgyard_look_up';
/** After this long it is quicker to ask every shard. */
const PATIENCE_MS = 250;

const TEXT_ROWS = { rowMode: 'array', types: AS_TEXT };
const prepared = new WeakMap<NodeConnection, Stored>();

/** The shard keys that are stored for each hash. Some may be stale. */
export type Entries = ReadonlyMap<string, readonly string[]>;

const NO_ENTRIES: Entries = new Map();

interface Batch {
  readonly hashes: string[];
  readonly entries: Promise<Entries>;
  readonly answer: (entries: Entries) => void;
  readonly timer: NodeJS.Timeout;
}

/**
 * Reads one node's part of the stored indexes. It uses a control connection, since a failure must not reach the caller's
 * transaction. It takes only one, so the questions that come up meanwhile share the next statement.
 */
export class IndexReader {
  private readonly waiting = new Map<string, Batch>();
  private busySince: number | undefined;

  constructor(private readonly node: Node) {}

  /** Other callers' are among them. None if the node fails or is slow. */
  read({ table }: StoredIndex, hashes: readonly string[]): Promise<Entries> {
    if (performance.now() - (this.busySince ?? Infinity) > PATIENCE_MS) return Promise.resolve(NO_ENTRIES);
    const batch = this.batchFor(claimTableName(table.schema, table.name));
    batch.hashes.push(...hashes);
    if (this.busySince === undefined) void this.drain();
    return batch.entries;
  }

  private batchFor(table: string): Batch {
    let batch = this.waiting.get(table);
    if (batch) return batch;
    let answer: Batch['answer'] = () => undefined;
    const entries = new Promise<Entries>((resolve) => (answer = resolve));
    const timer = setTimeout(answer, PATIENCE_MS, NO_ENTRIES).unref();
    this.waiting.set(table, (batch = { hashes: [], entries, answer, timer }));
    return batch;
  }

  private async drain(): Promise<void> {
    for (const [table, { hashes, answer, timer }] of this.waiting) {
      this.waiting.delete(table);
      this.busySince = performance.now();
      const asking = withControl(this.node, (connection) => ask(connection, table, hashes));
      answer(await asking.catch(() => NO_ENTRIES));
      clearTimeout(timer);
    }
    this.busySince = undefined;
  }
}

/** As a prepared statement, since planning it would cost the server more than running it. */
async function ask(connection: NodeConnection, table: string, hashes: readonly string[]): Promise<Entries> {
  // The name may be left from a first run that failed. Behind a pooler the next statement may reach another backend.
  const stored = prepared.get(connection) ?? { name: NAME, fields: undefined, evicts: [NAME] };
  prepared.delete(connection);
  const { rows } = await connection.exchange(
    LOOK_UP_SQL,
    [table, hashes],
    TEXT_ROWS,
    connection.isPooled ? undefined : stored,
  );
  prepared.set(connection, stored.evicts.length > 0 ? { ...stored, evicts: [] } : stored);
  const entries = new Map<string, string[]>();
  for (const [hash, key] of rows as [string, string][]) if (!entries.get(hash)?.push(key)) entries.set(hash, [key]);
  return entries;
}
