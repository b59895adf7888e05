import type { OwnedOnly } from '@pgyard/planner';
import type pg from 'pg';

export interface GatherLimits {
  readonly maxRows: number;
  /** Counted as the length of each value's text. */
  readonly maxBytes: number;
}

export interface ScatterRequest {
  /** The caller's own JavaScript values. */
  readonly values: readonly unknown[];
  readonly types: pg.CustomTypesConfig;
  readonly rowMode?: 'array' | undefined;
  readonly binary?: boolean | undefined;
  readonly limits: GatherLimits;
  /** Leave out shards that cannot be reached, rather than fail. */
  readonly partial: boolean;
  /** A server will read its rows back, and the settings would print them inexactly. */
  readonly exact?: boolean;
  readonly ownedOnly?: OwnedOnly | undefined;
}
