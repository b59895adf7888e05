import { checkRoute } from '@pgyard/planner';
import { prepareValue } from '../driver/exchange';
import type { QueryOptions } from '../driver/query-options';
import { statementIn, type QueryCallback, type Submittable } from '../driver/submittables';
import type { Ambient, Request } from '../session/request';
import type { StatementTrace } from '../session/statement-trace';

/** The arguments of `query`, in whichever of pg's forms they came. */
export interface QueryCall {
  readonly request: Request;
  readonly callback: QueryCallback | undefined;
  readonly timeoutMs: number | undefined;
  /** pg reports these through the callback or the promise rather than by throwing. */
  readonly problem: Error | undefined;
  /** Begun by `pool.query`, so that it covers the wait for a client. */
  readonly trace?: StatementTrace;
}

interface Config extends QueryOptions {
  text?: unknown;
  values?: unknown;
  route?: unknown;
  callback?: unknown;
  query_timeout?: number;
  submit?: unknown;
}

export function readQueryCall(
  first: unknown,
  second: unknown,
  third: unknown,
  ambient: Ambient,
  binary: boolean,
): QueryCall {
  if (first === null || first === undefined) throw new TypeError('Client was passed a null or undefined query');
  const config: Config = typeof first === 'string' ? { text: first } : first;
  const submittable = typeof config.submit === 'function' ? (first as Submittable) : undefined;
  const given = submittable ? statementIn(submittable) : config;
  const values = second && typeof second !== 'function' && !submittable ? second : given.values;
  const callback = third ?? (typeof second === 'function' ? second : submittable ? undefined : config.callback);
  if (callback && typeof callback !== 'function') throw new TypeError('callback is not a function');

  let problem: Error | undefined;
  let route = checkRoute(undefined);
  try {
    route = checkRoute(config.route);
  } catch (error) {
    problem = error as Error;
  }
  if (values && !Array.isArray(values)) problem = new Error('Query values must be an array');
  if (typeof given.text !== 'string' && typeof config.name !== 'string' && !submittable) {
    problem = new Error('A query must have either text or a name. Supplying neither is unsupported.');
  }
  let fixedValues: unknown[] | undefined;
  try {
    fixedValues = Array.isArray(values) ? [...(values as unknown[])].map(fixed) : undefined;
  } catch (error) {
    problem = error as Error;
  }
  const request: Request = {
    // A submittable that shows no text is taken for SQL that cannot be parsed.
    text: typeof given.text === 'string' ? given.text : submittable ? '\0' : '',
    values: fixedValues,
    options: submittable ? undefined : optionsOf(config, binary),
    submittable,
    route,
    ambient,
    arrivedAt: performance.now(),
    state: 'waiting',
    guess: undefined,
  };
  const done = (callback || undefined) as QueryCallback | undefined;
  return { request, callback: done, timeoutMs: config.query_timeout, problem };
}

/** Points an error at the application's await rather than at the socket. */
export function withCallersStack(error: Error): never {
  Error.captureStackTrace(error);
  throw error;
}

/** pg would have sent a value by now, so the caller may go on to change it. Arrays stay arrays, to be searched for keys. */
function fixed(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map(fixed);
  const prepared = prepareValue(value);
  return Buffer.isBuffer(prepared) ? Buffer.from(prepared) : prepared;
}

function optionsOf(config: Config, binaryByDefault: boolean): QueryOptions | undefined {
  const { name, rowMode, types, queryMode, rows, portal } = config;
  const binary = config.binary || binaryByDefault;
  const isPlain = !name && !rowMode && !types && !queryMode && !rows && !portal && !binary;
  return isPlain ? undefined : { name, rowMode, types, queryMode, rows, portal, binary };
}
