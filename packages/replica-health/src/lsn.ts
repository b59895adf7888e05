/** A position in the write-ahead log. */
export type Lsn = bigint;

/** Reads PostgreSQL's form, such as `16/B374D848`. */
export function parseLsn(text: string): Lsn {
  const slash = text.indexOf('/');
  return BigInt(`0x${text.slice(0, slash)}${text.slice(slash + 1).padStart(8, '0')}`);
}

export interface WalGeometry {
  readonly pageSize: bigint;
  readonly segmentSize: bigint;
}

const PAGE_HEADER = 24n;
const SEGMENT_HEADER = 40n;

/**
 * The end of the last record before an insert position. At the start of a page the insert position is past the page's
 * header, where an idle replica never gets.
 */
export function endOfLastRecord(insert: Lsn, { pageSize, segmentSize }: WalGeometry): Lsn {
  if (insert % segmentSize === SEGMENT_HEADER) return insert - SEGMENT_HEADER;
  if (insert % pageSize === PAGE_HEADER) return insert - PAGE_HEADER;
  return insert;
}
