import { escapeIdentifier } from 'pg';

export interface TableName {
  readonly schema: string;
  readonly name: string;
}

const PART = String.raw`("(?:[^"]|"")+"|[^."\s](?:[^."]*[^."\s])?)`;
const TABLE_NAME = new RegExp(`^(?:${PART}\\.)?${PART}$`);

/** Reads `table` or `schema.table`. Case is kept; a part with a dot or a quote is quoted as in SQL. */
export function parseTableName(text: string): TableName | undefined {
  const [, schema = 'public', name] = TABLE_NAME.exec(text) ?? [];
  return name === undefined ? undefined : { schema: unquote(schema), name: unquote(name) };
}

/** The shortest text that `parseTableName` reads back. */
export function formatTableName({ schema, name }: TableName): string {
  const part = (text: string): string => (/[."]|^\s|\s$/.test(text) ? escapeIdentifier(text) : text);
  return schema === 'public' ? part(name) : `${part(schema)}.${part(name)}`;
}

export function tableSql({ schema, name }: TableName): string {
  return `${escapeIdentifier(schema)}.${escapeIdentifier(name)}`;
}

function unquote(part: string): string {
  return part.startsWith('"') ? part.slice(1, -1).replaceAll('""', '"') : part;
}
