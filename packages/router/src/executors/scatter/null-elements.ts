import { unsupported } from '@pgyard/planner';
import type { ScatterRun } from './scatter-run';
import type { Shipment } from './shipping';

/** How an array prints a NULL element. Boxes are set apart by semicolons. */
export const NULL_ELEMENT = /[{,;]NULL[,;}]/;

/** Throws if a value may be or hold an array with a NULL element, and the server would not read that back. */
export async function assertNullElementsSurvive(run: ScatterRun, shipments: Iterable<Shipment>): Promise<void> {
  // Any type that can hold an array counts as fragile.
  const hasOne = [...shipments].some(({ columns, values }) =>
    columns.some(({ fragile }, index) => fragile && NULL_ELEMENT.test(values[index] ?? '')),
  );
  if (!hasOne || (await run.readSession()).readsArrayNulls) return;
  throw unsupported(
    'this SELECT carries an array with a NULL element between servers, where array_nulls = off would turn NULL into text.',
    'turn array_nulls on.',
  );
}
