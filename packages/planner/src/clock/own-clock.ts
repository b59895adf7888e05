import type { Node } from 'libpg-query';
import type { HiddenCode } from '../analyse/hidden-code';
import { definitionsOf } from '../schema/named-objects';
import type { Relation, Schema } from '../schema/schema';
import { expressionOf } from '../sql/fragments';
import { strings } from '../sql/names';
import { walk } from '../sql/walk';
import { CLOCK_WORDS, momentsIn } from './pin-clock';

export function hiddenAsksTime(hidden: HiddenCode): boolean {
  return CLOCK_WORDS.some((word) => hidden.words.has(word));
}

/**
 * Whether a write's rows may be tested against the shard's own `now()`, by a check, a policy or a trigger. With another
 * shard's time written into them they could fail a test that they pass on one server.
 */
export function isTestedByOwnClock(targets: readonly Relation[], schema: Schema, hidden: HiddenCode): boolean {
  if (targets.length === 0) return false;
  const asks = hiddenAsksTime(hidden);
  if (asks && (hidden.words.has('raise') || hidden.words.has('assert'))) return true;
  return [...targets, ...hidden.written].some((table) => {
    const tests = [...table.checkSql.flatMap((sql) => expressionOf(sql) ?? []), ...definitionsOf(table)];
    return momentsIn(tests, schema).size > 0 || (asks && namesTimeColumn(tests, table));
  });
}

function namesTimeColumn(tests: readonly Node[], { columns }: Relation): boolean {
  const named = new Set<string | undefined>();
  walk(tests, { ColumnRef: ({ fields }) => named.add(strings(fields).at(-1)) });
  return columns.some(({ name, baseTypeSql }) => named.has(name) && /^(time|date|tstz|tsrange)/.test(baseTypeSql));
}
