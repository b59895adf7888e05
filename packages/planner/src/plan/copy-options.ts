import type { CopyStmt, Node } from 'libpg-query';
import { strings } from '../sql/names';

export type ColumnChoice = 'all' | readonly string[];

/** The options that decide how rows are written. A server sees the same ones first, and says if any is wrong. */
export interface CopyOptions {
  readonly format: 'text' | 'csv' | 'binary';
  readonly delimiter: string;
  readonly nullMarker: string;
  readonly defaultMarker: string | undefined;
  readonly header: boolean;
  readonly quote: string;
  readonly escape: string;
  readonly forceQuote: ColumnChoice;
  readonly forceNotNull: ColumnChoice;
  readonly forceNull: ColumnChoice;
  /** Undefined for the session's. */
  readonly encoding: string | undefined;
  /** ON_ERROR lets the server leave rows out. */
  readonly skipsErrors: boolean;
  readonly rejectLimit: number | undefined;
}

/** The parser gives the old syntax, without brackets, the same tree as the new. */
export function copyOptionsOf({ options = [] }: CopyStmt): CopyOptions {
  const given = new Map(
    options.flatMap((node) => ('DefElem' in node ? [[node.DefElem.defname, node.DefElem.arg]] : [])),
  );
  const text = (name: string): string | undefined => (given.has(name) ? textOf(given.get(name)) : undefined);
  const columns = (name: string): ColumnChoice => {
    const value = given.get(name);
    return value && 'A_Star' in value ? 'all' : strings(value && 'List' in value ? value.List.items : []);
  };
  const named = text('format');
  const format = named === 'csv' || named === 'binary' ? named : 'text';
  const quote = text('quote') ?? '"';
  return {
    format,
    delimiter: text('delimiter') ?? (format === 'csv' ? ',' : '\t'),
    nullMarker: text('null') ?? (format === 'csv' ? '' : '\\N'),
    defaultMarker: text('default'),
    header: !['false', 'off', '0'].includes(text('header')?.toLowerCase() ?? 'false'),
    quote,
    escape: text('escape') ?? quote,
    forceQuote: columns('force_quote'),
    forceNotNull: columns('force_not_null'),
    forceNull: columns('force_null'),
    encoding: text('encoding'),
    skipsErrors: (text('on_error')?.toLowerCase() ?? 'stop') !== 'stop',
    rejectLimit: given.has('reject_limit') ? Number(text('reject_limit')) : undefined,
  };
}

export function isChosen(choice: ColumnChoice, name: string): boolean {
  return choice === 'all' || choice.includes(name);
}

function textOf(value: Node | undefined): string {
  if (!value) return 'true';
  if ('String' in value) return value.String.sval ?? '';
  if ('Boolean' in value) return String(value.Boolean.boolval === true);
  if ('Integer' in value) return String(value.Integer.ival ?? 0);
  if ('Float' in value) return value.Float.fval ?? '';
  return 'List' in value ? strings(value.List.items).join('.') : '*';
}
