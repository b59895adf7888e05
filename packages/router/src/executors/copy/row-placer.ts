import { isAscii } from 'node:buffer';
import { asError, YardError } from '@pgyard/errors';
import { unsupported, type Column, type SplitLoad } from '@pgyard/planner';
import { canonicalKey, type KeyType, type ShardKey, type ShardName } from '@pgyard/shard-map';
import { dependsOnServer, keyTypeOfColumn, isTimeKeyType } from '@pgyard/shard-map/internal';
import { RowBatch, UNPLACED } from './row-batch';
import type { RowReader } from './row-reader';
import type { ServerKeys } from './server-keys';

/** Gets the rows that no shard can store, so that a server rejects them, or leaves them out, as one server would. */
const JUDGE = 0;
/** Servers from 16 on read these too, and older ones reject them wherever they are sent. */
const MODERN_INTEGER = /^\s*([+-]?)(0x[\da-f_]+|0o[0-7_]+|0b[01_]+|\d[\d_]*)\s*$/i;
const HIGH_ESCAPE = /\\(?:[2367][0-7]{2}|x[89a-fA-F][\da-fA-F])/;
/** Each connection would read these by its own clock. */
const RELATIVE_TIME = /(?<![a-z])(?:now|today|tomorrow|yesterday)(?![a-z])/i;

/** Finds the rows in the caller's data, and the shard of each. */
export class RowPlacer {
  private readonly places: ReadonlyMap<ShardName, number>;
  private readonly keyIndex: number;
  private readonly keyType: KeyType;
  /** The fields in which DEFAULT is the router's business. */
  private readonly drawn: readonly { readonly column: Column; readonly index: number }[];

  constructor(
    private readonly load: SplitLoad,
    private readonly reader: RowReader,
    private readonly isUtf8: boolean,
  ) {
    const { destination, columns, options } = load;
    this.places = new Map(destination.shards.map((shard, index) => [shard, index]));
    this.keyIndex = columns.findIndex((column) => column === destination.key);
    this.keyType = destination.space?.type ?? 'text';
    this.drawn = columns.flatMap((column, index) =>
      options.defaultMarker !== undefined && destination.defaults.has(column) ? [{ column, index }] : [],
    );
  }

  /** Also gives what is left: the start of a row. */
  scan(data: Buffer, isLast: boolean): { batch: RowBatch; rest: Buffer } {
    const { reader } = this;
    const batch = new RowBatch(data);
    let start = 0;
    let rowsEnd = 0;
    try {
      for (; start < data.length && !reader.isOver; start = reader.end) {
        const kind = reader.next(data, start, isLast);
        if (kind === undefined) break;
        if (kind === 'header') batch.header = { bytes: data.subarray(start, reader.end), line: reader.line };
        else if (kind === 'end') batch.trailer = data.subarray(start, reader.end);
        else {
          batch.owners.push(this.ownerOfRow(batch));
          batch.starts.push(start);
          batch.lines.push(reader.line);
          rowsEnd = reader.end;
        }
      }
    } catch (error) {
      batch.problem = this.located(error, reader.line);
    }
    batch.starts.push(rowsEnd);
    return { batch, rest: data.subarray(reader.isOver ? data.length : start) };
  }

  /** If only a server can read the key, the row is left for `placeUnread`. */
  ownerOfText(text: string | null, batch: RowBatch, row: number, line = batch.lines[row] ?? 0): number {
    if (text === null) return this.ownerOf(null, line);
    const key = canonicalKey(this.keyType, text) ?? (this.keyType === 'integer' ? modernInteger(text) : undefined);
    if (key !== undefined) return this.ownerOf(key, line);
    if (!dependsOnServer(this.keyType) || text.includes('\0')) return JUDGE;
    if (isTimeKeyType(this.keyType) && RELATIVE_TIME.test(text)) {
      const problem = 'a shard key in the data of a COPY cannot be relative to the present, as "now" and "today" are.';
      throw this.located(unsupported(problem, 'write the time out, or leave the column to its default.'), line);
    }
    batch.unreadKeys.set(row, text);
    return UNPLACED;
  }

  async placeUnread({ unreadKeys, owners, lines }: RowBatch, read: ServerKeys): Promise<void> {
    if (unreadKeys.size === 0) return;
    const keys = await read([...unreadKeys.values()]);
    for (const [row, text] of unreadKeys) {
      const key = keys.get(text);
      owners[row] = key === undefined ? JUDGE : this.ownerOf(key, lines[row] ?? 0);
    }
  }

  /** Says where in the data an error of ours arose, as the server does for its own. */
  located(failure: unknown, line: number): Error {
    const error = asError(failure);
    if ('where' in error && error.where !== undefined) return error;
    if (error instanceof YardError) error.message = `line ${line}: ${error.message}`;
    return Object.assign(error, { where: `COPY ${this.load.destination.table.name}, line ${line}` });
  }

  private ownerOfRow(batch: RowBatch): number {
    const { reader, keyIndex } = this;
    const row = batch.owners.length;
    for (const { column, index } of this.drawn) {
      if (reader.field(index) !== 'default') continue;
      const hole = { start: reader.fieldStart, end: reader.fieldEnd, column, filling: '' };
      batch.holes.set(row, [...(batch.holes.get(row) ?? []), hole]);
    }
    const { destination, added } = this.load;
    if (destination.ancestry) batch.parents.push(destination.placing.map((column) => this.textOf(column)));
    if (keyIndex < 0)
      return destination.key && !added.includes(destination.key) ? this.ownerOf(null, reader.line) : UNPLACED;
    const kind = reader.field(keyIndex);
    if (kind === 'missing') return JUDGE;
    if (kind === 'default' && this.drawn.some(({ index }) => index === keyIndex)) return UNPLACED;
    if (kind !== 'value') return this.ownerOf(null, reader.line);
    const key = reader.key(this.keyType);
    if (key === undefined) return JUDGE;
    if (typeof key === 'number') return this.ownerOf(key, reader.line);
    if (this.isUtf8 || isAscii(key)) return this.ownerOfText(key.toString(), batch, row, reader.line);
    // The server converts the data before it reads escapes, so these bytes would be in another encoding than the rest.
    const written = batch.data.toString('latin1', reader.fieldStart, reader.fieldEnd);
    if (this.load.options.format === 'text' && HIGH_ESCAPE.test(written)) {
      throw unsupported('a shard key has an escape for a byte outside ASCII, in data that is not UTF-8.', 'use UTF-8.');
    }
    batch.foreignKeys.set(row, key);
    return UNPLACED;
  }

  /** Null also for a value that is missing or malformed, which the home shard then rejects. */
  private textOf(column: Column): string | null {
    const { reader, load } = this;
    const index = load.columns.indexOf(column);
    if (index < 0 || reader.field(index) !== 'value') return null;
    const type = keyTypeOfColumn(column);
    const value = type || load.options.format !== 'binary' ? reader.key(type ?? 'text') : undefined;
    const isReadable = typeof value === 'number' || (value ? this.isUtf8 || isAscii(value) : type !== undefined);
    if (!isReadable) {
      const problem = `pgyard cannot read the values of "${column.name}", which lead to each row's parent, in this data.`;
      throw unsupported(problem, 'use the text or CSV format, in UTF-8.');
    }
    const text = value?.toString() ?? null;
    if (text === null || (type !== 'integer' && type !== 'uuid')) return text?.includes('\0') ? null : text;
    return (canonicalKey(type, text) ?? (type === 'integer' ? modernInteger(text) : undefined))?.toString() ?? null;
  }

  private ownerOf(key: ShardKey | null, line: number): number {
    const { destination, filters } = this.load;
    try {
      return this.places.get(destination.ownerOf(key)) ?? JUDGE;
    } catch (error) {
      // If the row is not left out after all, the shard's guard rejects it.
      if (filters && destination.table.hasPlacementTrigger) return JUDGE;
      throw this.located(error, line);
    }
  }
}

function modernInteger(text: string): ShardKey | undefined {
  const [, sign, digits] = MODERN_INTEGER.exec(text) ?? [];
  const plain = digits?.replaceAll('_', '');
  if (plain === undefined || !Number.isFinite(Number(plain))) return undefined;
  return canonicalKey('integer', sign === '-' ? -BigInt(plain) : BigInt(plain));
}
