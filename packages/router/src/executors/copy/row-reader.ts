import type { Column } from '@pgyard/planner';
import type { KeyType } from '@pgyard/shard-map';

/** `header` goes to every shard. `end` marks the end of the data, and holds no row. */
export type RecordKind = 'header' | 'row' | 'end';

export type FieldKind = 'value' | 'null' | 'default' | 'missing';

/** Finds rows and fields in one of COPY's formats. It describes one record, and one field of it, at a time. */
export interface RowReader {
  /** Where the record ends, past its line break. */
  readonly end: number;
  /** Its number, as the server counts in errors. */
  readonly line: number;
  /** Whatever follows it is not data. */
  readonly isOver: boolean;
  readonly fieldStart: number;
  readonly fieldEnd: number;
  /** Undefined if the record at `start` goes on past the data. With `isLast` nothing follows. */
  next(data: Buffer, start: number, isLast: boolean): RecordKind | undefined;
  /** How many lines a shard counts for the record, which depends on whether it is that shard's first. */
  linesIn(record: Buffer, isFirst: boolean): number;
  field(index: number): FieldKind;
  /** The field's value, as a number or as the bytes of its text. Undefined if the server will reject it. */
  key(type: KeyType): number | Buffer | undefined;
  /** A field that holds the value. Here and in `opening`, each character stands for a byte. */
  print(value: string | null, column: Column): string;
  /** What replaces the first `openingBytes` of the row at `start`, to put these fields in front of its own. */
  opening(fields: readonly string[], data: Buffer, start: number): string;
  readonly openingBytes: number;
}
