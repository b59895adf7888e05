import type { SortKey } from '@pgyard/planner';
import type { RawRow } from '../../driver/wire';

/** Compares the text of two values that differ, as the server compares the values. */
type Compare = (left: string, right: string) => number;

export type RowOrder = (left: RawRow, right: RawRow) => number;

const bytewise: Compare = (left, right) => (left < right ? -1 : 1);

const COMPARISONS: ReadonlyMap<number, Compare> = new Map([
  [16, bytewise], // bool
  [20, compareIntegers],
  [21, compareIntegers],
  [23, compareIntegers],
  [700, compareFloats],
  [701, compareFloats],
  [1082, compareTimes], // date
  [1114, compareTimes], // timestamp
  [1184, compareTimes], // timestamptz
  [1700, compareNumerics],
  [2950, bytewise], // uuid
]);

export function comparisonOf(type: number): Compare | undefined {
  return COMPARISONS.get(type);
}

/**
 * The order of rows, if every key has a type whose order is certain from its text. That text must be in the ISO date
 * style and have all float digits. `keys` count their columns from the start.
 */
export function rowOrder(keys: readonly SortKey[], typeOf: (column: number) => number): RowOrder | undefined {
  const steps: (SortKey & { compare: Compare })[] = [];
  for (const { column, descending, nullsFirst } of keys) {
    const compare = COMPARISONS.get(typeOf(column));
    if (!compare) return undefined;
    steps.push({ column, descending, nullsFirst, compare });
  }
  return (leftRow, rightRow) => {
    for (const { column, descending, nullsFirst, compare } of steps) {
      const left = leftRow[column] ?? null;
      const right = rightRow[column] ?? null;
      if (left === right) continue;
      if (left === null || right === null) return (left === null) === nullsFirst ? -1 : 1;
      const order = compare(left, right);
      if (order !== 0) return descending ? -order : order;
    }
    return 0;
  };
}

function compareIntegers(left: string, right: string): number {
  const negative = left.startsWith('-');
  if (negative !== right.startsWith('-')) return negative ? -1 : 1;
  const magnitude = left.length - right.length || bytewise(left, right);
  return negative ? -magnitude : magnitude;
}

/** NaN is greater than every other value. */
function compareFloats(left: string, right: string): number {
  if (left === 'NaN' || right === 'NaN') return left === 'NaN' ? 1 : -1;
  return Math.sign(Number(left) - Number(right));
}

function compareNumerics(left: string, right: string): number {
  const rank = (text: string): number => (text === 'NaN' ? 2 : text === 'Infinity' ? 1 : text === '-Infinity' ? -1 : 0);
  // Rounding to a double keeps the order, but can make different values equal.
  const rough = rank(left) - rank(right) || Math.sign(Number(left) - Number(right));
  if (rough) return rough;
  const [leftUnits, rightUnits] = onOneScale(left, right);
  return Math.sign(Number(leftUnits - rightUnits));
}

/** Two finite numerics as whole numbers of their smallest decimal, and how many decimals that is. */
export function onOneScale(left: string, right: string): [left: bigint, right: bigint, scale: number] {
  const [leftWhole = '', leftFraction = ''] = left.split('.');
  const [rightWhole = '', rightFraction = ''] = right.split('.');
  const scale = Math.max(leftFraction.length, rightFraction.length);
  const units = (whole: string, fraction: string): bigint => BigInt(whole + fraction.padEnd(scale, '0'));
  return [units(leftWhole, leftFraction), units(rightWhole, rightFraction), scale];
}

const TIME = /^(\d+)-(\d\d)-(\d\d)(?: (\d\d):(\d\d):(\d\d)(\.\d+)?(?:([+-])(\d\d)(?::(\d\d))?(?::(\d\d))?)?)?( BC)?$/;
const DAYS_IN_400_YEARS = 146_097;

function compareTimes(left: string, right: string): number {
  const [leftSeconds, leftFraction] = instantOf(left);
  const [rightSeconds, rightFraction] = instantOf(right);
  return Math.sign(leftSeconds - rightSeconds || leftFraction - rightFraction);
}

function instantOf(text: string): [seconds: number, fraction: number] {
  const parts = TIME.exec(text);
  if (!parts) return [text === 'infinity' ? Infinity : -Infinity, 0];
  const part = (index: number): number => Number(parts[index] ?? 0);
  const year = parts[12] ? 1 - part(1) : part(1);
  // The calendar repeats every 400 years, which brings any year within the range of a Date.
  const cycles = Math.floor(year / 400);
  const days = Date.UTC(2000 + year - cycles * 400, part(2) - 1, part(3)) / 86_400_000 + cycles * DAYS_IN_400_YEARS;
  const zone = (part(9) * 3600 + part(10) * 60 + part(11)) * (parts[8] === '-' ? -1 : 1);
  return [days * 86_400 + part(4) * 3600 + part(5) * 60 + part(6) - zone, part(7)];
}
