import type { Column, Relation } from '@pgyard/planner';
import { claimTableName } from '@pgyard/shard-map/internal';
import { LRUCache } from 'lru-cache';
import pg from 'pg';
import { askAgainIfLost } from '../nodes/control';
import type { Shard } from '../nodes/shard';
import { IdHold } from './id-hold';
import { IdHolds, KEEP_MS, type Query } from './id-holds';

/** Where ids come from: a sequence by name, or an identity column's. */
export interface IdSource {
  /** Ready for a cast to regclass. It also tells one source from another. */
  readonly sequence: string;
  /** Puts those that are new in the hold. */
  draw(count: number, query: Query, hold: IdHold): Promise<DrawnId[]>;
}

export interface DrawnId {
  readonly id: string;
  readonly hold: IdHold;
  /** Its place in the hold. -1 if a row may have it, or a statement has supplied it. */
  readonly at: number;
}

interface Block {
  ids: DrawnId[];
  size: number;
  drawnAt: number;
  drawing: Promise<void> | undefined;
  /** A client has had a higher id from the server since these were asked for. */
  isOvertaken: boolean;
}

const MAX_AHEAD = 1024;

export function idSource(table: Relation, column: Column, sequence: string | undefined): IdSource {
  const name = claimTableName(table.schema, table.name);
  const [drawSql, values] =
    sequence === undefined
      ? ['pgyard.next_identities($2, $3, $1) id', [name, column.name]]
      : ['(select pg_catalog.nextval($2) id from pg_catalog.generate_series(1, $1)) next', [sequence]];
  const source = sequence ?? column.sequences?.[0] ?? pg.escapeIdentifier(`${name} ${column.name}`);
  const isChecked = table.uniqueIndexes.some(({ claims }) => claims?.drawnColumn === column.name);
  const used = `$${values.length + 2}, $${values.length + 3}`;
  // The mark is read before the draw, so that only a sequence which was behind it gives ids that are not above it.
  const sql = isChecked
    ? `select ids, pgyard.hold_ids(${used}, $${values.length + 4}, ids, mark) from (
        select mark, array(select id from ${drawSql} where mark is not null) ids
        from (select pgyard.highest_used_id(${used}) mark offset 0) used offset 0) drawn`
    : `select array(select id from ${drawSql})`;
  return {
    sequence: source,
    async draw(count, query, hold) {
      const [list, mark] =
        (await query(sql, [count, ...values, ...(isChecked ? [name, source, hold.id] : [])]))[0] ?? [];
      const ids = list?.slice(1, -1).split(',') ?? [];
      if (!mark) return ids.map((id) => ({ id, hold, at: -1 }));
      const highestOld = BigInt(mark);
      return ids.map((id) => {
        const number = BigInt(id);
        return { id, hold, at: number > highestOld ? hold.add(number) : -1 };
      });
    },
  };
}

/** Draws ids from the home shard's sequences, further ahead the faster they are used, like a sequence's own CACHE. */
export class IdBlocks {
  readonly holds: IdHolds;
  private readonly blocks = new LRUCache<string, Block>({ max: 10_000 });
  private readonly query: Query;

  constructor(home: Shard) {
    this.query = (text, values) => askAgainIfLost(home, () => home.waitForPrimary(performance.now()), text, values);
    this.holds = new IdHolds(this.query);
  }

  async take(source: IdSource, count: number): Promise<DrawnId[]> {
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

  /** Draws just so many: on the client's own connection if `inTransaction` is given. */
  async draw(source: IdSource, count: number, inTransaction?: Query): Promise<DrawnId[]> {
    const hold = new IdHold(inTransaction !== undefined);
    const drawn = await source.draw(count, inTransaction ?? this.query, hold);
    if (hold.size > 0) this.holds.add(hold);
    return drawn;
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
      const drawn = await this.draw(source, Math.max(count - block.ids.length, block.size));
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

/** By type OID: smallint and integer. */
const ID_BYTES = new Map([
  [21, 2],
  [23, 4],
]);

export function idBytes({ baseTypeOid }: Column): number {
  return ID_BYTES.get(baseTypeOid) ?? 8;
}
