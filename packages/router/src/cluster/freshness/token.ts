import { createHash } from 'node:crypto';
import type { WalMark } from '@pgyard/replica-health/internal';

/**
 * Format 1, in base64url: the byte 1, then 20 bytes for each shard that was written, then a 4-byte checksum.
 * A shard is 4 bytes of its name's digest, 4 of its system identifier's, the timeline (4) and the LSN (8).
 * Timeline 0 says that the position could not be had.
 */
export interface TokenEntry {
  readonly shard: number;
  readonly system: number;
  readonly timeline: number;
  readonly lsn: bigint;
}

const FORMAT = 1;
const ENTRY_BYTES = 20;
const CHECKSUM_BYTES = 4;
/** Room for more than 2000 shards. */
const MAX_TOKEN_LENGTH = 65_536;
/** In place of a shard's digest: the entry is about every shard. */
export const EVERY_SHARD = 0;

export function digest(text: string | Buffer): number {
  return createHash('sha256').update(text).digest().readUInt32BE(0) || 1;
}

export function tokenEntry(shard: number, mark: WalMark | undefined): TokenEntry {
  return { shard, system: mark ? digest(mark.systemId) : 0, timeline: mark?.timeline ?? 0, lsn: mark?.lsn ?? 0n };
}

export function encodeToken(entries: readonly TokenEntry[]): string {
  const bytes = Buffer.alloc(1 + entries.length * ENTRY_BYTES + CHECKSUM_BYTES);
  let at = bytes.writeUInt8(FORMAT);
  for (const { shard, system, timeline, lsn } of entries) {
    for (const word of [shard, system, timeline]) at = bytes.writeUInt32BE(word, at);
    at = bytes.writeBigUInt64BE(lsn, at);
  }
  bytes.writeUInt32BE(digest(bytes.subarray(0, at)), at);
  return bytes.toString('base64url');
}

/** Undefined for anything but an intact token of a known format. */
export function decodeToken(token: string): TokenEntry[] | undefined {
  if (token.length > MAX_TOKEN_LENGTH) return undefined;
  const bytes = Buffer.from(token, 'base64url');
  const end = bytes.length - CHECKSUM_BYTES;
  if (end < 1 || bytes[0] !== FORMAT || (end - 1) % ENTRY_BYTES !== 0) return undefined;
  if (bytes.toString('base64url') !== token || bytes.readUInt32BE(end) !== digest(bytes.subarray(0, end))) {
    return undefined;
  }
  return Array.from({ length: (end - 1) / ENTRY_BYTES }, (_, index) => {
    const at = 1 + index * ENTRY_BYTES;
    return {
      shard: bytes.readUInt32BE(at),
      system: bytes.readUInt32BE(at + 4),
      timeline: bytes.readUInt32BE(at + 8),
      lsn: bytes.readBigUInt64BE(at + 12),
    };
  });
}
