import type { Node, RangeVar } from 'libpg-query';

/** A name as the statement wrote it, case already folded by the parser. */
export interface QualifiedName {
  readonly schema?: string | undefined;
  readonly name: string;
}

export function relationName(relation: RangeVar): QualifiedName {
  return { schema: relation.schemaname, name: relation.relname ?? '' };
}

/** The name of a function, operator or type, from the parser's list of strings. */
export function dottedName(parts: readonly Node[] | undefined): QualifiedName {
  const names = strings(parts);
  return { schema: names.at(-2), name: names.at(-1) ?? '' };
}

export function isTemporarySchema(schema: string | undefined): boolean {
  return schema?.startsWith('pg_temp') === true;
}

export function strings(parts: readonly Node[] | undefined): string[] {
  return (parts ?? []).flatMap((part) => ('String' in part ? [part.String.sval ?? ''] : []));
}

export function quoteIdentifier(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}
