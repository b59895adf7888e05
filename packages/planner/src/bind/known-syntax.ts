import type { YardError } from '@pgyard/errors';
import { unsupported } from '../sql/refusals';
import { SPELLING } from '../sql/tree';
import { KNOWN_FIELDS } from './known-fields';

/** For each type of node, its fields, each with the type that it holds if no wrapper says so. */
const TYPES = new Map(
  Object.entries(KNOWN_FIELDS).map(([type, fields]) => [
    type,
    new Map(fields.map((field: string) => field.split(':') as [string, string | undefined])),
  ]),
);

/** Refuses a query with a node or a field that the planner would pass over, as a newer parser may give. */
export function checkKnownSyntax(tree: unknown): void {
  if (typeof tree !== 'object' || tree === null) return;
  if (Array.isArray(tree)) return tree.forEach(checkKnownSyntax);
  for (const [type, body] of Object.entries(tree)) checkFields(type, body as object);
}

function checkFields(type: string, body: object): void {
  const fields = TYPES.get(type);
  if (!fields) throw unknownSyntax(type);
  for (const [field, value] of Object.entries(body)) {
    if (value === undefined || SPELLING.has(field)) continue;
    if (!fields.has(field)) throw unknownSyntax(`${type}.${field}`);
    const held = fields.get(field);
    if (held) checkFields(held, value as object);
    else checkKnownSyntax(value);
  }
}

export function unknownSyntax(what: string): YardError {
  return unsupported(
    `this statement, or a view or policy that it uses, has syntax that pgyard does not know (${what}), so it cannot tell which shards it needs.`,
    'say it another way, or name the shard with the route { shard }.',
  );
}
