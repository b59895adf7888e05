import type { Match, OutputSettings, OwnedOnly, Plan, Prepared, Route, Statement } from '@pgyard/planner';
import type pg from 'pg';
import type { CopySink } from '../execute/copy/copy-sink';
import type { CopySource } from '../execute/copy/copy-source';
import type { Scope } from '../freshness/scope';
import type { Repeat } from '../multiplex/repeat';

/** What `withRoute` and `scope` have set around a call. */
export interface Ambient {
  readonly route: Route;
  readonly scope: Scope | undefined;
}

/** The rest of a query config, as pg reads it. */
export interface QueryOptions {
  readonly name?: string | undefined;
  readonly rowMode?: 'array' | undefined;
  readonly types?: pg.CustomTypesConfig | undefined;
  readonly binary?: boolean | undefined;
  readonly queryMode?: 'extended' | undefined;
  readonly rows?: number | undefined;
  readonly portal?: string | undefined;
}

/** A cursor, a stream or a `pg.Query`: it talks to the connection itself. */
export interface Submittable extends pg.Submittable {
  handleError(error: Error, connection: unknown): void;
}

/** What has been worked out about a call, as `pool.query` must to choose a queue. It is used again while it applies. */
export interface Guess {
  readonly text: string;
  readonly values: unknown[] | undefined;
  readonly reading: Statement | Match;
  prepared: Prepared | undefined;
  /** Without a route. */
  plan: Plan | undefined;
}

/** One call of `query`. */
export interface Request {
  readonly text: string;
  readonly values: unknown[] | undefined;
  readonly options: QueryOptions | undefined;
  readonly submittable: Submittable | undefined;
  /** The query's own. */
  readonly route: Route;
  readonly ambient: Ambient;
  readonly arrivedAt: number;
  guess?: Guess | undefined;
  /** Set while it runs alone, if it is to be sent as a prepared statement. */
  repeat?: Repeat | undefined;
  /** Its calls of currval() and lastval() have been dealt with. */
  readonly isAnswered?: boolean;
  /** Set if a server will read its rows back, and the client's settings would print them inexactly. */
  readonly exactDespite?: OutputSettings | undefined;
  /** Set by its plan. */
  ownedOnly?: OwnedOnly | undefined;
  /** The caller's end of a COPY, which stands in for the submittable. */
  copy?: CopySource | CopySink;
  /** `abandoned`: the caller has stopped waiting, so it must not be sent. `submitted`: the submittable has taken over. */
  state: 'waiting' | 'abandoned' | 'submitted';
}

/** For a statement that is sent in other words than those which its name stands for. */
export function unnamed(options: QueryOptions | undefined): QueryOptions | undefined {
  return options?.name ? { ...options, name: undefined } : options;
}

/** pg also reads `types` as a list of the parameters' types, if it is one. */
export function onlyShapesRows({ name, queryMode, rows, portal, binary, types }: QueryOptions): boolean {
  return !name && !queryMode && !rows && !portal && !binary && !(types && 'length' in types);
}

export function usesExtendedProtocol({ values, options, submittable }: Request): boolean {
  const { name, rows, queryMode } = options ?? {};
  const isCursor =
    submittable !== undefined && ('cursor' in submittable || 'read' in submittable) && !isCopyStream(submittable);
  return Boolean(values?.length) || Boolean(name) || Boolean(rows) || queryMode === 'extended' || isCursor;
}

export function isCopyStream(submittable: Submittable): boolean {
  return 'pipe' in submittable && !('cursor' in submittable);
}
