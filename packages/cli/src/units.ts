import { InvalidArgumentError } from 'commander';

/** As in PostgreSQL, each is 1024 of the one before. */
const UNITS = ['B', 'kB', 'MB', 'GB', 'TB'];

export function parseBytes(text: string): number {
  const [, number, unit = 'B'] = /^(\d+(?:\.\d+)?) ?([a-z]+)?$/i.exec(text.trim()) ?? [];
  const power = UNITS.findIndex((known) => known.toLowerCase() === unit.toLowerCase());
  const bytes = Math.round(Number(number) * 1024 ** power);
  if (power >= 0 && bytes >= 1 && Number.isSafeInteger(bytes)) return bytes;
  throw new InvalidArgumentError(`Give a size such as 500MB, in ${UNITS.join(', ')}.`);
}

export function formatBytes(bytes: number): string {
  const power = Math.min(UNITS.length - 1, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${UNITS[power]}`;
}

export function formatCount(count: number): string {
  return Math.round(count).toLocaleString('en-US');
}

export function formatSeconds(seconds: number): string {
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}
