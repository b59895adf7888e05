import { FIRST_USER_OID, type Statement } from '@pgyard/planner';
import {
  inFailedTransaction,
  serverError,
  type Description,
  type RawCall,
  type RawClient,
} from '@pgyard/router/internal';
import type pg from 'pg';
import { textOf } from '../protocol/body';
import { isBinaryAt, type Bind, type Parse } from '../protocol/client-messages';
import { protocolViolation } from '../protocol/errors';
import { decodeParameter } from '../values/binary-parameters';
import { BinaryResults } from '../values/binary-results';
import { withTypes, type TypedText } from '../values/typed-text';
import { typesOf, type Type } from '../values/types';

const [UNSPECIFIED, BYTEA, UNKNOWN] = [0, 17, 705];
const NOTHING: Description = { parameterTypes: [], fields: [] };
/** Whether these give rows, and which, depends on more than their text. A server checks all others only when they run. */
const MAY_GIVE_ROWS = ['query', 'explain', 'show', 'execute', 'fetch', 'call', 'unparsed'];

/** What a Parse message has made. The gateway keeps it, since each run may go to other servers. */
export class PreparedStatement {
  readonly statement: Statement;
  /** Undefined until somebody needs it. From then on, the statement must keep to it. */
  description: Description | undefined;
  private readonly declared: readonly number[];
  private describedIn: string | undefined;
  private types: readonly Type[] | undefined;
  private binary: { readonly key: string; readonly results: BinaryResults | undefined } | undefined;
  private typed: { readonly key: string; readonly text: TypedText } | undefined;

  constructor(
    private readonly client: RawClient,
    readonly parse: Parse,
  ) {
    this.statement = client.analyse(parse.text);
    this.declared = parse.types.map((type) => (type === UNKNOWN ? UNSPECIFIED : type));
    const { action, references } = this.statement;
    if (action.kind === 'script')
      throw serverError('42601', 'cannot insert multiple commands into a prepared statement');
    if (!this.mayGiveRows && references.parameters === 0 && parse.types.length === 0) this.description = NOTHING;
  }

  get mayGiveRows(): boolean {
    return MAY_GIVE_ROWS.includes(this.statement.action.kind);
  }

  /** Asks a server, unless nothing can have changed since it last did. */
  async describe(): Promise<Description> {
    const { client, description: earlier, statement } = this;
    const { context } = client;
    // Those take their columns from a cursor or from another statement, which may have been made anew.
    const isFixed = !['fetch', 'execute'].includes(statement.action.kind);
    if (earlier === NOTHING || (earlier && isFixed && context !== undefined && context === this.describedIn))
      return earlier;
    checkNotFailed(client);
    const { parameterTypes, fields } = await client.describe(statement, this.declared);
    if (earlier && isFixed && !haveSameTypes(earlier.fields, fields)) throw resultTypeChanged();
    this.describedIn = context;
    this.binary = undefined;
    // The client goes on sending values of the types that it was told.
    return (this.description = { parameterTypes: earlier?.parameterTypes ?? parameterTypes, fields });
  }

  /** After `describe`. */
  async binaryResults(formats: readonly boolean[]): Promise<BinaryResults | undefined> {
    const key = formats.join();
    if (this.binary?.key !== key)
      this.binary = { key, results: await BinaryResults.of(this.client, this.description?.fields ?? [], formats) };
    return this.binary.results;
  }

  /** Whether it can run with these values, and have its columns read off its answer, with no server asked first. */
  runsUndescribed({ parameterFormats, resultFormats, values }: Bind): boolean {
    if (this.description || values.length !== this.statement.references.parameters) return false;
    return !this.declared.some(Boolean) && !parameterFormats.includes(true) && !resultFormats.includes(true);
  }

  /** With the values of a Bind message, which `runsUndescribed` has accepted or which follows `describe`. */
  async call({ values, parameterFormats }: Bind): Promise<RawCall> {
    const { text, name } = this.parse;
    const isReused = name !== '';
    const wanted = this.description?.parameterTypes ?? values.map(() => UNSPECIFIED);
    if (parameterFormats.length > 1 && parameterFormats.length !== values.length)
      throw protocolViolation(
        `bind message has ${parameterFormats.length} parameter formats but ${values.length} parameters`,
      );
    if (values.length !== wanted.length) {
      const supplies = `bind message supplies ${values.length} parameters`;
      throw protocolViolation(`${supplies}, but prepared statement "${name}" requires ${wanted.length}`);
    }
    if (!this.declared.some(Boolean) && !parameterFormats.includes(true))
      return { text, isReused, values: values.map((value) => value && textOf(value)) };

    const types = (this.types ??= await typesOf(this.client, wanted));
    const decoded = values.map((value, at) => {
      if (value === null || !isBinaryAt(parameterFormats, at)) return value && textOf(value);
      return decodeParameter(types[at] as Type, value) ?? Buffer.from(value);
    });
    // A binary value must be read as the type that it was written as, in whichever step it is used.
    const isCast = (type: Type, at: number): boolean =>
      Boolean(this.declared[at]) || (Buffer.isBuffer(decoded[at]) && type.oid !== BYTEA);
    const names = types.map((type, at) => (isCast(type, at) ? type.name : undefined));
    if (!names.some(Boolean)) return { text, isReused, values: decoded };
    const key = names.join();
    if (this.typed?.key !== key) this.typed = { key, text: withTypes(this.statement, names) };
    return { text: this.typed.text.text, isReused, values: this.typed.text.positions.map((at) => decoded[at]) };
  }
}

/** For a result, which has its own shard's OID for a type that is not committed yet. */
export function isAsDescribed(result: readonly pg.FieldDef[], described: readonly pg.FieldDef[]): boolean {
  return haveSameTypes(result, described, FIRST_USER_OID);
}

/** OIDs from `alikeFrom` on count as equal. */
function haveSameTypes(left: readonly pg.FieldDef[], right: readonly pg.FieldDef[], alikeFrom = Infinity): boolean {
  const isSame = ({ dataTypeID }: pg.FieldDef, at: number): boolean =>
    Math.min(dataTypeID, alikeFrom) === Math.min(right[at]?.dataTypeID ?? 0, alikeFrom);
  return left.length === right.length && left.every(isSame);
}

/** Drivers know it by its routine, and prepare the statement again. */
export function resultTypeChanged(): Error {
  const error = serverError('0A000', 'cached plan must not change result type');
  return Object.assign(error, { routine: 'RevalidateCachedQuery' });
}

export function checkNotFailed(client: RawClient): void {
  if (client.transactionStatus === 'E') throw inFailedTransaction();
}
