import { BYTE_UNITS } from '@pgyard/admin';
import { InvalidArgumentError } from 'commander';

export function parseBytes(text: string): number {
  const [, number, unit = 'B'] = /^(\d+(?:\.\d+)?) ?([a-z]+)?$/i.exec(text.trim()) ?? [];
  const power = BYTE_UNITS.findIndex((known) => known.toLowerCase() === unit.toLowerCase());
  const bytes = Math.round(Number(number) * 1024 ** power);
  if (power >= 0 && bytes >= 1 && Number.isSafeInteger(bytes)) return bytes;
  throw new InvalidArgumentError(`Give a size such as 500MB, in ${BYTE_UNITS.join(', ')}.`);
}

export function formatCount(count: number): string {
  return Math.round(count).toLocaleString('en-US');
}

export function formatSeconds(seconds: number): string {
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}
