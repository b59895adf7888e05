import type { Node } from 'libpg-query';
import { deparse } from '../sql/deparse';
import { expressionOf } from '../sql/fragments';
import { textOf } from '../sql/literal';
import { dottedName } from '../sql/names';
import { contains, rewrite, unwrap, withoutCasts } from '../sql/tree';

// No server can list its custom settings. So a statement that computes their names is reworded to write them down.

/** A local setting: the JSON array of the names that the transaction has computed. */
export const COMPUTED_NAMES = 'pgyard.computed_names';

const RECORD_SQL = `pg_catalog.jsonb_extract_path_text(pg_catalog.set_config('${COMPUTED_NAMES}', pg_catalog.jsonb_insert(
  coalesce(nullif(pg_catalog.current_setting('${COMPUTED_NAMES}', true), ''), '[]')::pg_catalog.jsonb,
  '{0}', pg_catalog.jsonb_extract_path(pg_catalog.jsonb_build_array($1::pg_catalog.text), '0'))::pg_catalog.text, true)::pg_catalog.jsonb, '0')`;

export function isRecorded(name: Node | undefined): boolean {
  return contains(name, (node) => textOf(node) === COMPUTED_NAMES);
}

/** Undefined if the statement's own text computes no name that is not written down. */
export function withNamesRecorded(tree: Node): string | undefined {
  const template = expressionOf(RECORD_SQL);
  const record = (node: Node): Node | undefined => {
    const call = unwrap(node, 'FuncCall');
    const [name, ...rest] = call?.args ?? [];
    if (!name || !template || dottedName(call?.funcname).name !== 'set_config' || isRecorded(name)) return undefined;
    if (['ParamRef', 'A_Const', 'NamedArgExpr'].some((kind) => kind in withoutCasts(name))) return undefined;
    const recorded = rewrite(template, (part) => ('ParamRef' in part ? name : undefined));
    return { FuncCall: { ...call, args: [recorded, ...rest] } };
  };
  return contains(tree, (node) => record(node) !== undefined) ? deparse(rewrite(tree, record)) : undefined;
}
