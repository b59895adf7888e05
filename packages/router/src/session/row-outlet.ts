import type pg from 'pg';
import type { RawRow } from '../driver/wire';

/** Takes the rows of a large answer as they come. Those that it has not been given are in the answer. */
export interface RowOutlet {
  /** No more rows are wanted. */
  readonly isClosed: boolean;
  /** Resolves when there is room for more. Never rejects. */
  take(fields: readonly pg.FieldDef[], rows: RawRow[]): Promise<void>;
}
