import type { Column, Relation } from '@pgyard/planner';
import { claimTableName } from '@pgyard/shard-map/internal';
import { LRUCache } from 'lru-cache';
import pg from 'pg';
import type { TextRows } from '../../driver/connection';
import { askAgainIfLost } from '../nodes/control';
import type { Shard } from '../nodes/shard';

/** Where ids come from: a sequence by name, or an identity column's. */
export interface IdSource {
  /** Ready for a cast to regclass. It also tells one source from another. */
  readonly sequence: string;
  draw(count: number, query: Query): Promise<DrawnId[]>;
}

export interface DrawnId {
  readonly id: string;
  /** No row has it, and no statement has supplied it, so it needs no claim. */
  readonly isNew: boolean;
}

type Query = (text: string, values: unknown[]) => Promise<TextRows>;

interface Block {
  ids: DrawnId[];
  /** The highest id that a statement is known to have supplied since the block was begun. */
  supplied?: bigint;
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
    ? `with mark as materialized (select pgyard.highest_used_id(${used}) highest),
        drawn as materialized (select highest, id from mark, lateral (select id from ${drawSql} where highest is not null offset 0) ids)
      select id, id > highest and (select pgyard.note_used_id(${used}, pg_catalog.max(id), false) from drawn) from drawn`
    : `select id from ${drawSql}`;
  return {
    sequence: source,
    async draw(count, query) {
      const rows = await query(sql, [count, ...values, ...(isChecked ? [name, source] : [])]);
      return rows.map(([id, isNew]) => ({ id: id ?? '', isNew: isNew === 't' }));
    },
  };
}

/** Draws ids from the home shard's sequences, further ahead the faster they are used, like a sequence's own CACHE. */
export class IdBlocks {
  private readonly blocks = new LRUCache<string, Block>({ max: 10_000 });
  /** By sequence: the highest id that was supplied, and what `notices` was after the last. */
  private readonly supplies = new LRUCache<string, { highest: bigint; notice: number }>({ max: 10_000 });
  private notices = 0;
  private readonly query: Query;

  constructor(home: Shard) {
    this.query = (text, values) => askAgainIfLost(home, () => home.waitForPrimary(performance.now()), text, values);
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
    const { supplied } = block;
    const taken = block.ids.splice(0, count);
    if (supplied === undefined) return taken;
    return taken.map(({ id, isNew }) => ({ id, isNew: isNew && BigInt(id) > supplied }));
  }

  /** A statement of any router has supplied ids up to this one, which may be among those drawn ahead. */
  supplied(sequence: string, id: bigint): void {
    const block = this.blocks.peek(sequence);
    if (block && (block.supplied === undefined || block.supplied < id)) block.supplied = id;
    const highest = this.supplies.peek(sequence)?.highest ?? id;
    this.supplies.set(sequence, { highest: highest > id ? highest : id, notice: ++this.notices });
  }

  /** Gives a test of whether a statement may have supplied an id from now on. */
  watchSupplies(sequence: string): (id: bigint) => boolean {
    const since = this.notices;
    return (id) => {
      const supply = this.supplies.peek(sequence);
      return supply !== undefined && supply.notice > since && id <= supply.highest;
    };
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

/** By type OID: smallint and integer. */
const ID_BYTES = new Map([
  [21, 2],
  [23, 4],
]);

export function idBytes({ baseTypeOid }: Column): number {
  return ID_BYTES.get(baseTypeOid) ?? 8;
}
