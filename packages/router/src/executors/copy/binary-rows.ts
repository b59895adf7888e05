import { unsupported, type Column } from '@pgyard/planner';
import { canonicalKey, type KeyType } from '@pgyard/shard-map';
import { isTextual, isTimeKeyType, keyTypeOfColumn, timeKeyOf, timeNumberOf } from '@pgyard/shard-map/internal';
import { serverError } from '../../driver/server-error';
import type { FieldKind, RecordKind, RowReader } from './row-reader';

/** Without an extension, which servers do not write. */
export const BINARY_HEADER_BYTES = 19;
export const BINARY_TRAILER = Buffer.from([0xff, 0xff]);

const SIGNATURE = Buffer.from('PGCOPY\n\xff\r\n\0', 'latin1');
const INTEGER_BYTES: Record<number, number> = { 20: 8, 21: 2, 23: 4 };
const NULL_LENGTH = -1;

/** Reads COPY's binary format. A record that is malformed becomes the last, for a server to reject. */
export class BinaryRows implements RowReader {
  end = 0;
  line = 0;
  isOver = false;
  fieldStart = 0;
  fieldEnd = 0;
  readonly openingBytes = 2;
  private data: Buffer = Buffer.alloc(0);
  private start = 0;
  private stage: 'header' | 'rows' | 'trailer' = 'header';

  constructor(
    private readonly width: number,
    /** Columns whose defaults a server has put into this format already, unless they are of a key's type. */
    private readonly inHex: readonly Column[],
  ) {}

  next(data: Buffer, start: number, isLast: boolean): RecordKind | undefined {
    if (this.stage === 'trailer') throw serverError('22P04', 'received copy data after EOF marker');
    this.data = data;
    this.start = start;
    const isHeader = this.stage === 'header';
    const end = isHeader ? this.headerEnd() : this.rowEnd();
    if (end !== undefined && end > data.length && !isLast) return undefined;
    this.isOver = end === undefined || end > data.length;
    this.end = Math.min(end ?? Infinity, data.length);
    this.stage = 'rows';
    if (isHeader) return 'header';
    this.line++;
    if (this.end - start < 2) return 'end';
    if (data.readInt16BE(start) !== NULL_LENGTH) return 'row';
    this.stage = 'trailer';
    return 'end';
  }

  linesIn(_record: Buffer, isFirst: boolean): number {
    return isFirst ? 0 : 1;
  }

  field(index: number): FieldKind {
    if (this.isOver) return 'missing';
    let length = 0;
    this.fieldEnd = this.start + 2;
    for (let passed = 0; passed <= index; passed++) {
      length = this.data.readInt32BE(this.fieldEnd);
      this.fieldStart = this.fieldEnd + 4;
      this.fieldEnd = this.fieldStart + Math.max(length, 0);
    }
    return length === NULL_LENGTH ? 'null' : 'value';
  }

  key(type: KeyType): number | Buffer | undefined {
    const { data, fieldStart, fieldEnd } = this;
    const length = fieldEnd - fieldStart;
    if (isTextual(type)) return data.subarray(fieldStart, fieldEnd);
    if (type === 'uuid') return Buffer.from(data.toString('hex', fieldStart, fieldEnd));
    if (isTimeKeyType(type)) {
      if (length !== (type === 'date' ? 4 : 8)) return undefined;
      const number = type === 'date' ? BigInt(data.readInt32BE(fieldStart)) : data.readBigInt64BE(fieldStart);
      const key = timeKeyOf(type, number);
      return timeNumberOf(type, key) === undefined ? undefined : Buffer.from(key);
    }
    if (length === 8) return Buffer.from(String(data.readBigInt64BE(fieldStart)));
    return length === 2 || length === 4 ? data.readIntBE(fieldStart, length) : undefined;
  }

  print(value: string | null, column: Column): string {
    const isHex = this.inHex.includes(column) && !keyTypeOfColumn(column);
    const bytes = value === null ? Buffer.alloc(0) : isHex ? Buffer.from(value, 'hex') : binaryOf(value, column);
    const length = Buffer.allocUnsafe(4);
    length.writeInt32BE(value === null ? NULL_LENGTH : bytes.length);
    return length.toString('latin1') + bytes.toString('latin1');
  }

  opening(fields: readonly string[], data: Buffer, start: number): string {
    const count = data.readInt16BE(start) + fields.length;
    return String.fromCharCode((count >> 8) & 0xff, count & 0xff) + fields.join('');
  }

  private headerEnd(): number | undefined {
    const { data } = this;
    if (data.length < BINARY_HEADER_BYTES) return Infinity;
    const extension = data.readInt32BE(BINARY_HEADER_BYTES - 4);
    const isValid = extension >= 0 && SIGNATURE.equals(data.subarray(0, SIGNATURE.length));
    return isValid ? BINARY_HEADER_BYTES + extension : undefined;
  }

  private rowEnd(): number | undefined {
    const { data } = this;
    let at = this.start + 2;
    if (at > data.length) return Infinity;
    const count = data.readInt16BE(this.start);
    if (count === NULL_LENGTH) return at;
    if (count !== this.width) return undefined;
    for (let index = 0; index < count; index++) {
      if (at + 4 > data.length) return Infinity;
      const length = data.readInt32BE(at);
      if (length < NULL_LENGTH) return undefined;
      at += 4 + Math.max(length, 0);
    }
    return at;
  }
}

function binaryOf(value: string, column: Column): Buffer {
  const type = keyTypeOfColumn(column);
  switch (type) {
    case 'text':
    case 'citext':
      return Buffer.from(value);
    case 'uuid':
      return Buffer.from(String(canonicalKey('uuid', value)).replaceAll('-', ''), 'hex');
    case 'integer': {
      const [number, width] = [BigInt(value), INTEGER_BYTES[column.baseTypeOid] ?? 8];
      if (BigInt.asIntN(width * 8, number) !== number) throw serverError('22003', `${column.baseTypeSql} out of range`);
      return bytesOf(number, width);
    }
    case 'date':
    case 'timestamp':
    case 'timestamptz': {
      const number = timeNumberOf(type, value);
      if (number === undefined) throw cannotWrite(column);
      return bytesOf(number, type === 'date' ? 4 : 8);
    }
    case undefined:
      throw cannotWrite(column);
  }
}

function bytesOf(number: bigint, width: number): Buffer {
  const bytes = Buffer.allocUnsafe(8);
  bytes.writeBigInt64BE(number);
  return bytes.subarray(8 - width);
}

function cannotWrite({ name }: Column): Error {
  return unsupported(
    `pgyard cannot write the default of "${name}" in the binary format.`,
    'put the column in the data, or use the text or the CSV format.',
  );
}
