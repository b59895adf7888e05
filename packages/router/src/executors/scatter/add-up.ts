import type { RowWindow, Total, Totals } from '@pgyard/planner';
import type { RawRow } from '../../driver/wire';
import type { ShippedColumn } from './description';
import { comparisonOf, onOneScale, rowOrder } from './ordering';

/** More partial rows than this go to a server, rather than hold up the event loop. */
const MAX_ROWS = 5000;
const [INT8, NUMERIC] = [20, 1700];
const MAX_DIGITS = 1000;

/** Undefined where only a server can tell: on overflow, and for NaN and the infinities. */
type Fold = (total: string, value: string) => string | undefined;

/**
 * Finishes a GROUP BY in the process, which saves the trip to a server. Gives undefined unless the types and the values
 * make certain that the server's answer would be the same, digit for digit.
 */
export function addUp(
  { keys, columns: totals, width, order }: Totals,
  { offset, limit }: RowWindow,
  columns: readonly ShippedColumn[],
  rows: readonly RawRow[],
): RawRow[] | undefined {
  const typeOf = (total: Total | undefined): number => columns[total?.column ?? -1]?.typeOid ?? 0;
  const folds = totals.map((total) => foldOf(total, typeOf(total)));
  const compare = rowOrder(order, (index) => typeOf(totals[index]));
  if (rows.length > MAX_ROWS || !compare || folds.includes(undefined)) return undefined;
  if (columns.some(({ fragile }) => fragile) || !keys.every((key) => columns[key]?.isEqualAsText)) return undefined;

  const emptyGroup = (): RawRow => totals.map(({ kind }) => (kind === 'count' ? '0' : null));
  const groups = new Map<string | null | undefined, RawRow>(keys.length === 0 ? [['[]', emptyGroup()]] : []);
  const [onlyKey] = keys.length === 1 ? keys : [];
  for (const row of rows) {
    const id = onlyKey === undefined ? JSON.stringify(keys.map((key) => row[key])) : row[onlyKey];
    let group = groups.get(id);
    if (!group) groups.set(id, (group = emptyGroup()));
    for (let index = 0; index < totals.length; index++) {
      const [total = null, value = null] = [group[index], row[totals[index]?.column ?? -1]];
      const folded = total === null || value === null ? (total ?? value) : folds[index]?.(total, value);
      if (folded === undefined) return undefined;
      group[index] = folded;
    }
  }
  const answer = [...groups.values()];
  if (order.length > 0) answer.sort(compare);
  return answer.slice(offset, offset + limit).map((row) => row.slice(0, width));
}

function foldOf({ kind }: Total, type: number): Fold | undefined {
  if (kind === 'key') return (total) => total;
  if (kind === 'count' || kind === 'sum') {
    return type === INT8 ? addIntegers : type === NUMERIC && kind === 'sum' ? addNumerics : undefined;
  }
  const compare = comparisonOf(type);
  const sign = kind === 'min' ? 1 : -1;
  return compare && ((total, value) => (total === value || sign * compare(total, value) < 0 ? total : value));
}

function addIntegers(left: string, right: string): string | undefined {
  if (left.length < 16 && right.length < 16) return String(Number(left) + Number(right));
  const sum = BigInt(left) + BigInt(right);
  return BigInt.asIntN(64, sum) === sum ? String(sum) : undefined;
}

/** The sum has as many decimals as the term that has most. */
function addNumerics(left: string, right: string): string | undefined {
  if (![left, right].every((text) => text.length < MAX_DIGITS && /\d$/.test(text))) return undefined;
  const [leftUnits, rightUnits, scale] = onOneScale(left, right);
  const sum = leftUnits + rightUnits;
  if (scale === 0) return String(sum);
  const digits = String(sum < 0n ? -sum : sum).padStart(scale + 1, '0');
  return `${sum < 0n ? '-' : ''}${digits.slice(0, -scale)}.${digits.slice(-scale)}`;
}
