import type { YardError } from '@pgyard/errors';
import {
  unsupported,
  type Match,
  type OutputSettings,
  type OwnedOnly,
  type Plan,
  type Prepared,
  type Route,
  type Statement,
} from '@pgyard/planner';
import type pg from 'pg';
import type { Scope } from '../cluster/freshness/scope';
import type { CopySink } from '../driver/copy-sink';
import type { CopySource } from '../driver/copy-source';
import { onlyShapesRows, unnamed, type QueryOptions } from '../driver/query-options';
import { isCursor, reword, type Submittable } from '../driver/submittables';

/** What `withRoute` and `scope` have set around a call. */
export interface Ambient {
  readonly route: Route;
  readonly scope: Scope | undefined;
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

/** `abandoned`: the caller has stopped waiting, so it must not be sent. `submitted`: the submittable has taken over. */
type RequestState = 'waiting' | 'abandoned' | 'submitted';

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
  /** It is one of ours, to which the route of the transaction's BEGIN does not apply. */
  readonly ignoresTransactionRoute?: boolean;
  /** Its caller has prepared it, so a server may keep it too. */
  readonly isReused?: boolean | undefined;
  /** Its calls of currval() and lastval() have been dealt with. */
  readonly isAnswered?: boolean;
  /** Set if a server will read its rows back, and the client's settings would print them inexactly. */
  readonly exactDespite?: OutputSettings | undefined;
  /** Set if it may run at once, but must not commit before this has resolved. See `canAwaitApproval`. */
  readonly approval?: Promise<void>;
  /** Set by its plan. */
  ownedOnly?: OwnedOnly | undefined;
  /** Set by its plan, if one shard's answer may be taken for that of all. */
  isById?: boolean;
  /** Where its latest rows were sent to be with their parents, by the JSON of their values in the foreign key. */
  sentToParents?: { readonly key: string; readonly shards: ReadonlyMap<string, string | undefined> };
  /** The caller's end of a COPY, which stands in for the submittable. */
  copy?: CopySource | CopySink;
  readonly state: RequestState;
}

/** Undefined if a submittable has reported the outcome itself. */
export type Answer = pg.QueryResult | undefined;

/** Hears how a request ended. */
export type Recipient = (error: Error | undefined, result: Answer) => void;

/** The caller has stopped waiting. One that has been submitted runs on. */
export function abandon(request: Request): void {
  if (request.state === 'waiting') setState(request, 'abandoned');
}

/** From here on its submittable has the outcome, and it cannot be planned or sent again. */
export function markSubmitted(request: Request): void {
  setState(request, 'submitted');
}

function setState(request: { state: RequestState }, state: RequestState): void {
  request.state = state;
}

export function withText(request: Request, text: string): Request {
  if (text === request.text) return request;
  if (!request.submittable) return { ...request, text, options: unnamed(request.options) };
  reword(request.submittable, text);
  // It keeps its request, whose state says who reports its outcome.
  return Object.assign(request, { text });
}

export function usesExtendedProtocol({ values, options, submittable }: Request): boolean {
  const { name, rows, queryMode } = options ?? {};
  return Boolean(values?.length || name || rows || queryMode === 'extended' || (submittable && isCursor(submittable)));
}

/** Whether the driver can send it without the message at which it commits. */
export function canAwaitApproval({ values, options, submittable }: Request): boolean {
  return Boolean(values?.length) && !submittable && (!options || onlyShapesRows(options));
}

export function notInSubmittable(what: string): YardError {
  return unsupported(`a query object with ${what} cannot be routed here.`, 'pass the text to query() itself.');
}
