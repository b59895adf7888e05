import { YardError } from '@pgyard/errors';

import { sameTable } from '../init/table-facts';
import { formatTableName, parseTableName } from '../table-name';
import { columnOf, type Column, type SchemaModel, type Table, type Tenant } from './schema-model';
import { isIdOf } from './tenant-names';

/** The table that `text` names, and the column that tells one tenant from another. */
export function findTenant(model: SchemaModel, text: string, key?: string): Tenant {
  const table = findTable(model, text);
  if (table.obstacle) {
    const message = `"${table.label}" cannot be sharded: ${table.obstacle}.`;
    throw new YardError('PGYARD_TENANT_UNSUITABLE', message, 'change that, or name another table with --tenant.');
  }
  const column = key === undefined ? likeliestKey(model, table) : columnOf(table, key);
  if (column?.keyType) return { table, key: column.name, keyType: column.keyType };
  const usable = table.columns.filter(({ keyType }) => keyType).map(({ name }) => name);
  throw new YardError(
    'PGYARD_TENANT_UNSUITABLE',
    `"${table.label}" has no ${key === undefined ? 'unique column' : `column "${key}"`} that can be a shard key.`,
    usable.length > 0
      ? `give --key one of: ${usable.join(', ')}.`
      : 'add a column of a key type (docs/configuration.md#key-types).',
  );
}

function findTable({ tables }: SchemaModel, text: string): Table {
  const all = [...tables.values()];
  const wanted = parseTableName(text) ?? { schema: 'public', name: text };
  const whole = all.find(({ members }) => members.some((member) => sameTable(member, wanted)));
  const [only, another] = all.filter(({ name }) => name === wanted.name && !text.includes('.'));
  const found = tables.get(formatTableName(wanted)) ?? (whole || another ? undefined : only);
  if (found) return found;
  if (whole) {
    const message = `"${text}" is part of "${whole.label}", and the two can only be placed as one.`;
    throw new YardError('PGYARD_TENANT_UNSUITABLE', message, `give --tenant ${whole.label}.`);
  }
  const alike = all.filter(({ name }) => name.toLowerCase().startsWith(wanted.name.toLowerCase()));
  const closest = alike.sort((a, b) => a.name.length - b.name.length).slice(0, 5);
  throw new YardError(
    'PGYARD_TENANT_UNKNOWN',
    another ? `several schemas have a table "${text}".` : `there is no table "${text}".`,
    closest.length > 0
      ? `give one of: ${closest.map(({ label }) => label).join(', ')}.`
      : 'give "table" or "schema.table", in the case that the server stores it in.',
  );
}

/** Of the unique columns, the one that most foreign keys point to. The primary key wins a tie. */
function likeliestKey({ links }: SchemaModel, table: Table): Column | undefined {
  const uses = (name: string): number =>
    links.filter(({ parent, parentColumns }) => parent === table.label && parentColumns.includes(name)).length;
  const unique = table.uniqueKeys.flatMap((columns) => (columns.length === 1 ? columns : []));
  const named = table.columns.map(({ name }) => name).filter((name) => isIdOf(table, name));
  return [...unique, ...named]
    .sort((a, b) => uses(b) - uses(a))
    .map((name) => columnOf(table, name))
    .find((column) => column?.keyType);
}
