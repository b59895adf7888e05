import type { Column, SplitLoad } from '@pgyard/planner';
import type { RowBatch } from './row-batch';
import type { RowPlacer } from './row-placer';
import type { RowReader } from './row-reader';

export type Draw = (column: Column, count: number) => Promise<(string | null)[]>;

/** Gives rows the defaults that the router draws, and an owner to those whose key is among them. */
export async function fillBatch(
  batch: RowBatch,
  { destination, added }: SplitLoad,
  reader: RowReader,
  placer: RowPlacer,
  draw: Draw,
): Promise<void> {
  const { owners } = batch;
  const field = (column: Column, row: number, value: string | null = null): string => {
    if (column === destination.key) owners[row] = placer.ownerOfText(value, batch, row);
    else if (destination.placing.includes(column))
      batch.parents[row]?.splice(destination.placing.indexOf(column), 1, value);
    return reader.print(value, column);
  };
  const holes = [...batch.holes].flatMap(([row, own]) =>
    row < owners.length ? own.map((hole) => ({ row, hole })) : [],
  );
  for (const column of new Set(holes.map(({ hole }) => hole.column))) {
    const own = holes.filter(({ hole }) => hole.column === column);
    const values = await draw(column, own.length);
    own.forEach(({ row, hole }, at) => (hole.filling = field(column, row, values[at])));
  }
  if (added.length === 0) return;
  const drawn: (string | null)[][] = [];
  for (const column of added) drawn.push(await draw(column, owners.length));
  for (let row = 0; row < owners.length; row++) {
    const fields = added.map((column, at) => field(column, row, drawn[at]?.[row]));
    batch.openings.push(reader.opening(fields, batch.data, batch.starts[row] ?? 0));
  }
}
