import { serverError, type RawClient, type RawRow } from '@pgyard/router/internal';
import type pg from 'pg';
import { isBinaryAt } from '../protocol/client-messages';
import { notSupported } from '../protocol/errors';
import type { Value } from '../protocol/message-writer';
import { encoderOf, type Encoder } from './encoders';
import { typesOf, type Type } from './types';

interface Column {
  readonly index: number;
  readonly type: Type;
  readonly encode: Encoder | undefined;
}

/** No setting changes what these formats' texts say. */
const STURDY = /^(text|varchar|bpchar|name|char|enum_|jsonb?_|void_|bool|int[248]|oid|uuid_|bytea|numeric_)send$/;
const HINT = 'Cast the column to text, or ask for the text format.';

/**
 * Turns columns into the binary format. The router reads, merges and ships rows as text, from which each value can be
 * had back exactly. A server's own functions do that for the types that have no encoder here.
 */
export class BinaryResults {
  private constructor(private readonly columns: readonly Column[]) {}

  /** Undefined if all columns are text. It throws if one cannot be given exactly, so call it before the statement runs. */
  static async of(
    client: RawClient,
    fields: readonly pg.FieldDef[],
    formats: readonly boolean[],
  ): Promise<BinaryResults | undefined> {
    const binary = [...fields.entries()].filter(([index]) => isBinaryAt(formats, index));
    if (binary.length === 0) return undefined;
    const types = await typesOf(
      client,
      binary.map(([, { dataTypeID }]) => dataTypeID),
    );
    const columns = types.map((type, at) => ({ index: binary[at]?.[0] ?? 0, type, encode: encoderOf(type) }));
    for (const { type, encode } of columns) {
      if (!type.send) throw serverError('42883', `no binary output function available for type ${type.name}`);
      if (type.isPseudo && !encode) throw notSupported(`pgyard cannot send a ${type.name} in the binary format`, HINT);
    }
    const fragile = types.find((type) => !STURDY.test((type.element ?? type).format ?? ''));
    if (fragile && (await client.printsLossily())) {
      const message = `pgyard cannot send a ${fragile.name} in the binary format under these settings`;
      throw notSupported(message, 'Set DateStyle to ISO, and extra_float_digits to 1 or more.');
    }
    return new BinaryResults(columns);
  }

  /** If so, the client's statement must have ended before `convert` is called. */
  get needsServer(): boolean {
    return this.columns.some(({ encode }) => !encode);
  }

  async convert(client: RawClient, rows: readonly RawRow[]): Promise<Value[][]> {
    const converted: Value[][] = rows.map((row) => [...row]);
    for (const { index, type, encode: own } of this.columns) {
      const encode = own ?? (await serverEncoder(client, type, new Set(rows.flatMap((row) => row[index] ?? []))));
      for (const row of converted) if (typeof row[index] === 'string') row[index] = encode(row[index]);
    }
    return converted;
  }
}

async function serverEncoder(client: RawClient, { name, send }: Type, texts: ReadonlySet<string>): Promise<Encoder> {
  const sql = `select v, pg_catalog.encode(${send}(v::${name}), 'hex') from pg_catalog.unnest($1::pg_catalog.text[]) v`;
  const encoded = new Map(
    (texts.size > 0 ? await client.ask(sql, [[...texts]]) : []).map(([text, hex]) => [text, hex]),
  );
  return (text) => Buffer.from(encoded.get(text) ?? '', 'hex');
}
