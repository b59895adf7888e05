import type { Column, Relation } from '@pgyard/planner';
import { LRUCache } from 'lru-cache';
import pg from 'pg';
import type { TextRows } from '../../driver/connection';
import { askAgainIfLost } from '../nodes/control';
import type { Shard } from '../nodes/shard';

/** Where ids come from: a sequence by name, or an identity column's. */
export interface IdSource {
  /** Ready for a cast to regclass. It also tells one source from another. */
  readonly sequence: string;
  draw(count: number, query: Query): Promise<string[]>;
}

type Query = (text: string, values: unknown[]) => Promise<TextRows>;

interface Block {
  ids: string[];
  size: number;
  drawnAt: number;
  drawing: Promise<void> | undefined;
  /** A client has had a higher id from the server since these were asked for. */
  isOvertaken: boolean;
}

/** Ids that were drawn ahead are dropped after this, so that a restart of the sequence soon reaches every process. */
const KEEP_MS = 2000;
const MAX_AHEAD = 1024;

export function idSource(table: Relation, column: Column, sequence: string | undefined): IdSource {
  const ids = (rows: TextRows): string[] => rows.flatMap(([id]) => id ?? []);
  if (sequence !== undefined) {
    const sql = 'select pg_catalog.nextval($1) from pg_catalog.generate_series(1, $2)';
    return { sequence, draw: async (count, query) => ids(await query(sql, [sequence, count])) };
  }
  const name = `${pg.escapeIdentifier(table.schema)}.${pg.escapeIdentifier(table.name)}`;
  return {
    sequence: column.sequences?.[0] ?? pg.escapeIdentifier(`${name} ${column.name}`),
    draw: async (count, query) =>
      ids(await query('select pgyard.next_identities($1, $2, $3)', [name, column.name, count])),
  };
}

/** Draws ids from the home shard's sequences, further ahead the faster they are used, like a sequence's own CACHE. */
export class IdBlocks {
  private readonly blocks = new LRUCache<string, Block>({ max: 10_000 });
  private readonly query: Query;

  constructor(home: Shard) {
    this.query = (text, values) => askAgainIfLost(home, () => home.waitForPrimary(performance.now()), text, values);
  }

  async take(source: IdSource, count: number): Promise<string[]> {
    let block = this.blocks.get(source.sequence);
    if (!block) {
      block = { ids: [], size: 0, drawnAt: -Infinity, drawing: undefined, isOvertaken: false };
      this.blocks.set(source.sequence, block);
    }
    if (!block.drawing && performance.now() - block.drawnAt > KEEP_MS) {
      block.size = block.ids.length > 0 ? 0 : block.size >> 1;
      block.ids = [];
    }
    while (block.isOvertaken && block.drawing) await block.drawing.catch(() => undefined);
    if (block.isOvertaken) Object.assign(block, { ids: [], size: 0, isOvertaken: false });
    while (block.ids.length < count) await (block.drawing ??= this.refill(block, source, count));
    return block.ids.splice(0, count);
  }

  /** After a client's own draws on the home shard, so that its next ids are higher still. */
  overtaken(sequences: Iterable<string> | 'any'): void {
    for (const sequence of sequences === 'any' ? this.blocks.keys() : sequences) {
      const block = this.blocks.peek(sequence);
      if (block) block.isOvertaken = true;
    }
  }

  /** After a statement of this pool's that may have set a sequence. */
  forget(): void {
    this.blocks.clear();
  }

  private async refill(block: Block, source: IdSource, count: number): Promise<void> {
    try {
      const drawn = await source.draw(Math.max(count - block.ids.length, block.size), this.query);
      block.ids = block.ids.concat(drawn);
      block.size = Math.min(MAX_AHEAD, block.size * 2 || 2);
      block.drawnAt = performance.now();
    } catch (error) {
      // Near the end of a sequence a smaller block may still be had.
      block.size = 0;
      throw error;
    } finally {
      block.drawing = undefined;
    }
  }
}
