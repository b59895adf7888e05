import type pg from 'pg';
import type { RawRow } from '../driver/wire';
import type { Job } from './job';
import type { Request } from './request';

/** Takes the rows of a large answer as they come. Those that it has not been given are in the answer. */
export interface RowOutlet {
  /** No more rows are wanted. */
  readonly isClosed: boolean;
  /** Resolves when there is room for more. Never rejects. */
  take(fields: readonly pg.FieldDef[], rows: RawRow[]): Promise<void>;
}

/** An outlet with the one request that it is for. */
export interface CallersOutlet {
  readonly rows: RowOutlet;
  readonly request: Request;
  /** Many other statements are under way, so sharing a connection with them would pay. */
  readonly isCrowded: boolean;
  /** Set once the request has been planned. */
  job: Job | undefined;
}
