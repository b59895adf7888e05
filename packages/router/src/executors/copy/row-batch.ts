import type { Column } from '@pgyard/planner';

/** A field that says DEFAULT, in a column whose default the router draws. */
export interface Hole {
  readonly start: number;
  readonly end: number;
  readonly column: Column;
  /** The field to put there, a character for each byte. */
  filling: string;
}

/** Until a row's key is known. */
export const UNPLACED = -1;

/** The whole rows in a stretch of the caller's data. Each array has an entry for each row. */
export class RowBatch {
  /** With one entry more, for the end of the last row. */
  readonly starts: number[] = [];
  readonly lines: number[] = [];
  /** Places in the plan's list of shards. */
  readonly owners: number[] = [];
  /** What is put in front of each row, if anything is. */
  readonly openings: string[] = [];
  readonly holes = new Map<number, Hole[]>();
  /** Keys that a server must convert from the encoding of the data. */
  readonly foreignKeys = new Map<number, Buffer>();
  /** Keys whose value depends on the locale or on the session's settings. */
  readonly unreadKeys = new Map<number, string>();
  /** For a table that has a parent, each row's values in the columns that lead there. */
  readonly parents: (string | null)[][] = [];
  header: { readonly bytes: Buffer; readonly line: number } | undefined;
  /** The mark of the end of the data. */
  trailer: Buffer | undefined;
  /** What is wrong with the line after these. */
  problem: Error | undefined;

  constructor(readonly data: Buffer) {}

  /** Each shard's rows, put together. An opening replaces `openingBytes` of its row. */
  parts(shards: number, openingBytes: number): Buffer[] {
    const { data, starts, owners, openings, holes } = this;
    if (owners.length === 0) return [];
    const sizes = new Float64Array(shards);
    const grow = (row: number, bytes: number): void => {
      const owner = owners[row] ?? 0;
      sizes[owner] = (sizes[owner] ?? 0) + bytes;
    };
    for (let row = 0; row < owners.length; row++) grow(row, (starts[row + 1] ?? 0) - (starts[row] ?? 0));
    openings.forEach((opening, row) => grow(row, opening.length));
    for (const [row, own] of holes) for (const { filling } of own) grow(row, filling.length);

    // Copying within one buffer costs a fraction of copying between two, for each of many short rows.
    const arena = Buffer.allocUnsafe(sizes.reduce((sum, size) => sum + size, data.length));
    let free = data.copy(arena);
    const parts = Array.from(sizes, (size) => new Part(arena, (free += size) - size));
    for (let row = 0; row < owners.length; row++) {
      const part = parts[owners[row] ?? 0];
      let from = starts[row] ?? 0;
      if (openings.length > 0) {
        part?.addText(openings[row] ?? '');
        from += openingBytes;
      }
      if (holes.size > 0) {
        for (const { start, end, filling } of holes.get(row) ?? []) {
          part?.add(from, start);
          part?.addText(filling);
          from = end;
        }
      }
      part?.add(from, starts[row + 1] ?? 0);
    }
    return parts.map(({ start, end }) => arena.subarray(start, end));
  }
}

/** One shard's stretch of a buffer that begins with the caller's data. */
class Part {
  end: number;

  constructor(
    private readonly arena: Buffer,
    readonly start: number,
  ) {
    this.end = start;
  }

  add(from: number, to: number): void {
    this.arena.copyWithin(this.end, from, to);
    this.end += to - from;
  }

  addText(text: string): void {
    for (let at = 0; at < text.length; at++) this.arena[this.end++] = text.charCodeAt(at);
  }
}
