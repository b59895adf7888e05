import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';

// The capture is the JSON that the router's look-up returns for shop/schema.sql, less the fields with a usual value.

export const CAPTURE_FILE = join(__dirname, '../shop/capture.json');
export const CAPTURE_AGAIN = 'PGYARD_UPDATE_CAPTURE=1 npx jest integration/planner';

const all = (value, fields: string) => Object.fromEntries(fields.split(' ').map((field) => [field, value]));
const usualColumn = ({ typeOid, typeSql }) => ({
  baseTypeOid: typeOid,
  baseTypeSql: typeSql,
  ...all(false, 'notNull generated'),
});
const usualRelation = () => ({
  schema: 'public',
  kind: 'table',
  persistence: 'permanent',
  viewSql: null,
  ...all(false, 'system rowSecurity securityInvoker hasPlacementTrigger referenced cascadedInto hasRules hasChildren'),
  ...all([], 'primaryKey uniqueColumns deferrable ancestors checkSql policySql'),
  ...all([], 'triggers rowFunctions impliedCalls ruleTables'),
});
const usualRoutine = () => ({ schema: 'pg_catalog', kind: 'function', returnsSet: false, builtIn: true, source: null });

/** Applies `change` to an entry and to each object in it, with the usual values for that kind of object. */
function eachObject(name: string, entry, change) {
  const changed = change(entry, all([], 'relations routines operators'));
  const { relations, routines } = changed;
  if (relations) {
    changed.relations = relations.map((relation) => ({
      ...change(relation, { name, ...usualRelation() }),
      columns: relation.columns.map((column) => change(column, usualColumn(column))),
    }));
  }
  if (routines) changed.routines = routines.map((routine) => change(routine, { name, ...usualRoutine() }));
  return changed;
}

/** For each name, the objects that bear it. */
export function readCapture(): Record<string, object> {
  const { found, absent } = JSON.parse(readFileSync(CAPTURE_FILE, 'utf8'));
  const entries = [...Object.entries(found), ...absent.split(' ').map((name) => [name, {}])];
  const filledIn = (object, usual) => ({ ...usual, ...object });
  return Object.fromEntries(entries.map(([name, entry]) => [name, eachObject(name, entry, filledIn)]));
}

export function writeCapture(capture: Record<string, object>) {
  const unusual = (object, usual) =>
    Object.fromEntries(Object.entries(object).filter(([field, value]) => !isDeepStrictEqual(value, usual[field])));
  const [found, absent] = [{}, []];
  for (const name of Object.keys(capture).sort()) {
    const entry = eachObject(name, capture[name], unusual);
    if (Object.keys(entry).length > 0) found[name] = entry;
    else absent.push(name);
  }
  writeFileSync(CAPTURE_FILE, JSON.stringify({ found, absent: absent.join(' ') }));
}
