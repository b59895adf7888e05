import type { TableName } from '../table-name';
import type { SchemaModel, Tenant } from './schema-model';

/** `exact` is what the schema calls its tenant column. `close` may be that, if the values agree. */
export type Likeness = 'exact' | 'close';

const ID_WORDS = ['id', 'uuid', 'guid', 'uid', 'key', 'pk', 'fk', 'ref', 'code', 'slug', 'name', 'no', 'number'];
const SHORTEST_ABBREVIATION = 3;

/** `projectId`, `project_id` and `PROJECT_ID` all give `project` and `id`. */
export function wordsOf(name: string): string[] {
  return name
    .replace(/(\p{Ll})(\p{Lu})/gu, '$1 $2')
    .toLowerCase()
    .split(/[^\p{L}\p{N}]+/u)
    .filter((word) => word !== '');
}

/** Whether a column of that name, in the table itself, would be its id. */
export function isIdOf(table: TableName, column: string): boolean {
  return squeezed(column) === 'id' || pointsByName(column, table);
}

/** Whether the column is named like `project_id` is for a table `projects`. */
export function pointsByName(column: string, table: TableName): boolean {
  return singulars(squeezed(table.name)).some((stem) => squeezed(column) === `${stem}id`);
}

/** Tells from a column's name alone whether it holds the tenant's key. */
export function tenantNames({ links }: SchemaModel, { table, key }: Tenant): (column: string) => Likeness | undefined {
  const stems = singulars(squeezed(table.name));
  const exact = new Set(stems.flatMap((stem) => [`${stem}id`, `${stem}${squeezed(key)}`]));
  if (!ID_WORDS.includes(squeezed(key))) exact.add(squeezed(key));

  const counts = new Map<string, number>();
  for (const { parent, child, columns, parentColumns, isNullable, onDelete } of links) {
    const column = columns[parentColumns.indexOf(key)];
    const isOwnership = parent === table.label && child !== parent && (!isNullable || onDelete === 'cascade');
    if (column !== undefined && isOwnership) counts.set(squeezed(column), (counts.get(squeezed(column)) ?? 0) + 1);
  }
  const [usual] = [...counts].filter(([name]) => !ID_WORDS.includes(name)).sort(([, a], [, b]) => b - a);
  if (usual && usual[1] > 1) exact.add(usual[0]);

  // Frameworks put a prefix before a table's name, and people shorten long ones.
  const nouns = [...stems, ...singulars(wordsOf(table.name).at(-1) ?? ''), 'tenant'];
  return (column) => {
    if (exact.has(squeezed(column))) return 'exact';
    const words = wordsOf(column);
    const stem = words.filter((word) => !ID_WORDS.includes(word) && word !== squeezed(key)).join('');
    const isClose = stem.length >= SHORTEST_ABBREVIATION && nouns.some((noun) => noun.startsWith(stem));
    return isClose ? 'close' : undefined;
  };
}

function squeezed(name: string): string {
  return wordsOf(name).join('');
}

function singulars(word: string): string[] {
  const forms = [word.replace(/ies$/, 'y'), word.replace(/es$/, ''), word.replace(/s$/, '')];
  return [...new Set([word, ...forms, word.replace(/people$/, 'person')])];
}
