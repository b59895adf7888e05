import { TIMED_OUT, within } from '@pgyard/errors';
import type { StoredIndex } from '@pgyard/planner';
import { claimTableName } from '@pgyard/shard-map/internal';
import type { TextRows } from '../../driver/connection';
import { withControl } from '../nodes/control';
import type { Node } from '../nodes/node';

const LOOK_UP_SQL = 'select hash, key from pgyard.look_up($1, $2)';
/** After this long it is quicker to ask every shard. */
const PATIENCE_MS = 250;

interface Batch {
  readonly hashes: string[];
  readonly rows: Promise<TextRows>;
  readonly answer: (rows: TextRows) => void;
}

/**
 * Reads one node's part of the stored indexes. It uses a control connection, since a failure must not reach the caller's
 * transaction. It takes only one, so the questions that come up meanwhile share the next statement.
 */
export class IndexReader {
  private readonly waiting = new Map<string, Batch>();
  private busySince: number | undefined;

  constructor(private readonly node: Node) {}

  /** Pairs of a hash and a shard key, among them other callers'. None if the node fails or is slow. */
  async read({ table }: StoredIndex, hashes: readonly string[]): Promise<TextRows> {
    if (performance.now() - (this.busySince ?? Infinity) > PATIENCE_MS) return [];
    const batch = this.batchFor(claimTableName(table.schema, table.name));
    batch.hashes.push(...hashes);
    if (this.busySince === undefined) void this.drain();
    const rows = await within(PATIENCE_MS, batch.rows, true);
    return rows === TIMED_OUT ? [] : rows;
  }

  private batchFor(table: string): Batch {
    let batch = this.waiting.get(table);
    if (batch) return batch;
    let answer: Batch['answer'] = () => undefined;
    const rows = new Promise<TextRows>((resolve) => (answer = resolve));
    this.waiting.set(table, (batch = { hashes: [], rows, answer }));
    return batch;
  }

  private async drain(): Promise<void> {
    for (const [table, { hashes, answer }] of this.waiting) {
      this.waiting.delete(table);
      this.busySince = performance.now();
      const asking = withControl(this.node, (connection) => connection.rows(LOOK_UP_SQL, [table, hashes]));
      answer(await asking.catch(() => []));
    }
    this.busySince = undefined;
  }
}
