/** PostgreSQL counts from 2000-01-01. */
const EPOCH_MS = Date.UTC(2000, 0, 1);
const DAY_MS = 86_400_000;
const ISO =
  /^(\d{4})-(\d\d)-(\d\d)(?: (\d\d):(\d\d):(\d\d)(?:\.(\d{1,6}))?(?:([+-])(\d\d)(?::(\d\d))?(?::(\d\d))?)?)?$/;

/** For a date or timestamp as DateStyle ISO prints it. Undefined outside the years 1 to 9999. */
export function microsecondsOf(text: string): bigint | undefined {
  const match = ISO.exec(text);
  if (!match) return undefined;
  const part = (index: number): number => Number(match[index] ?? 0);
  const day = new Date(0).setUTCFullYear(part(1), part(2) - 1, part(3));
  const offset = (match[8] === '-' ? -1 : 1) * (part(9) * 3600 + part(10) * 60 + part(11));
  const seconds = (day - EPOCH_MS) / 1000 + part(4) * 3600 + part(5) * 60 + part(6) - offset;
  return BigInt(seconds) * 1_000_000n + BigInt((match[7] ?? '').padEnd(6, '0'));
}

export function daysOf(text: string): number | undefined {
  const microseconds = microsecondsOf(text);
  return microseconds === undefined ? undefined : Number(microseconds / 1000n) / DAY_MS;
}

/** In UTC, without a zone. Every DateStyle reads it alike. Undefined outside the years 1 to 9999. */
export function timestampText(microseconds: bigint): string | undefined {
  const fraction = ((microseconds % 1_000_000n) + 1_000_000n) % 1_000_000n;
  const date = new Date(EPOCH_MS + Number((microseconds - fraction) / 1000n));
  const year = date.getUTCFullYear();
  if (!(year >= 1 && year <= 9999)) return undefined;
  return `${date.toISOString().slice(0, 19).replace('T', ' ')}.${String(fraction).padStart(6, '0')}`;
}

export function dateText(days: number): string | undefined {
  return timestampText(BigInt(days) * BigInt(DAY_MS) * 1000n)?.slice(0, 10);
}
