import { createHash } from 'node:crypto';
import pg from 'pg';

import { rowCondition } from './compare.mjs';
import { tablesBelow } from './read-schema.mjs';

const KINDS = ['insert', 'update', 'insert', 'repoint', 'insert', 'delete', 'update', 'delete-own'];
/** One write in so many deletes a tenant, up to `MOST_TENANTS`. */
const TENANT_EVERY = 150;
const MOST_TENANTS = 2;
const FIRST_NUMBER = 20_000;

const quoted = (name) => pg.escapeIdentifier(name);

/** Makes writes that fit any schema, from the rows that the unsharded copy has. The same count gives the same write. */
export class RandomWrites {
  #count = 0;
  #inserted = [];

  constructor(oracle, { tables }, plan) {
    const plannedAs = (table) => plan.tables.find((planned) => planned.table === table.label);
    this.oracle = oracle;
    this.tables = tables.filter(plannedAs).map((table) => ({ ...table, ...plannedAs(table) }));
    this.tenant = this.tables.find(({ label }) => label === plan.tenant.table);
    this.tenantsOwn = plan.foreignKeys
      .filter(({ kind, table }) => kind === 'local' && table === plan.tenant.table)
      .flatMap(({ columns }) => columns);
    // A row that changed its tenant would leave behind those that are tied to it by id.
    const tied = plan.foreignKeys.filter(({ kind }) => kind === 'local').flatMap((key) => [key.table, key.references]);
    const isLoose = (label) =>
      tablesBelow(
        tables.find((table) => table.label === label),
        tables,
      ).every((one) => !tied.includes(one.label));
    this.openKeys = plan.foreignKeys.filter(
      ({ kind, table }) => kind === 'crossing' || (kind === 'parent' && isLoose(table)),
    );
  }

  /** `mayBeRefused` marks one that can take rows to another shard, which pgyard refuses in some schemas. */
  async next() {
    for (;;) {
      const count = ++this.#count;
      const deletesTenant = count % TENANT_EVERY === 0 && count <= TENANT_EVERY * MOST_TENANTS;
      const write = await (deletesTenant ? this.#delete(this.tenant) : this.#make(KINDS[count % KINDS.length]));
      if (write) return write;
    }
  }

  #make(kind) {
    const table = this.#pick(this.tables, 'table');
    if (kind === 'insert') return this.#insert(table);
    if (kind === 'update') return this.#update(table);
    if (kind === 'repoint') return this.#repoint(this.#pick(this.openKeys, 'key'));
    // Other rows than these would take most of the data with them.
    if (kind === 'delete')
      return ['key', 'parent'].includes(table.placed) && table !== this.tenant && this.#delete(table);
    const [own] = this.#inserted.splice(this.#number('own') % Math.max(1, this.#inserted.length), 1);
    return own && this.#delete(own.table, own.row);
  }

  /** A copy of a row, with new values where they must be unique. */
  async #insert(table) {
    const row = await this.#rowOf(table);
    if (!row) return undefined;
    const isFree = (name) => table === this.tenant || (name !== table.config?.key && !this.#isLinked(table, name));
    for (const columns of table.uniqueKeys) {
      const column = table.columns.find(
        ({ name, type }) => columns.includes(name) && isFree(name) && this.#fresh(type),
      );
      if (column) row[column.name] = this.#fresh(column.type);
    }
    // A new tenant cannot point to the old one's rows by a key that stays within a tenant.
    if (table === this.tenant) for (const name of this.tenantsOwn) row[name] = null;
    const names = table.columns.filter(({ isGenerated }) => !isGenerated).map(({ name }) => name);
    const slots = names.map((_, at) => `$${at + 1}`);
    this.#inserted.push({ table, row });
    const text = `INSERT INTO ${table.sql} (${names.map(quoted).join(', ')}) OVERRIDING SYSTEM VALUE VALUES (${slots.join(', ')})`;
    return { text, values: names.map((name) => row[name]) };
  }

  async #update(table) {
    const isPlain = ({ name, type, isGenerated }) =>
      !isGenerated &&
      this.#fresh(type) &&
      name !== table.config?.key &&
      !this.#isLinked(table, name) &&
      !table.primaryKey.includes(name);
    const [column, row] = [this.#pick(table.columns.filter(isPlain), 'column'), await this.#rowOf(table)];
    return column && row && this.#set(table, row, [column.name], [this.#fresh(column.type)]);
  }

  /** Points a row at any other parent, by a key that places it or may cross shards. */
  async #repoint(planned) {
    const table = this.tables.find(({ label }) => label === planned?.table);
    const key = table?.keys.find(({ columns }) => columns.join() === planned.columns.join());
    const [row, parent] = key ? [await this.#rowOf(table), await this.#rowOf(key.parent)] : [];
    if (!row || !parent) return undefined;
    const values = key.parentColumns.map((name) => parent[name]);
    return {
      ...this.#set(table, row, key.columns, values),
      mayBeRefused: planned.kind === 'parent' || key.columns.includes(table.config?.key),
    };
  }

  async #delete(table, given) {
    const [row, values] = [given ?? (await this.#rowOf(table)), []];
    return row && { text: `DELETE FROM ${table.sql} WHERE ${rowCondition(table, row, values)}`, values };
  }

  #set(table, row, names, values) {
    const changes = names.map((name, at) => `${quoted(name)} = $${at + 1}`).join(', ');
    return { text: `UPDATE ${table.sql} SET ${changes} WHERE ${rowCondition(table, row, values)}`, values };
  }

  #isLinked({ keys }, name) {
    return keys.some(({ columns }) => columns.includes(name));
  }

  async #rowOf({ sql }) {
    const { rows } = await this.oracle.query(`SELECT * FROM ${sql} t ORDER BY md5(t::text || $1) LIMIT 1`, [
      this.#count,
    ]);
    return rows[0];
  }

  /** A value that no row has, if the type is one of the usual. */
  #fresh(type) {
    if (type === 'integer' || type === 'bigint') return String(FIRST_NUMBER + this.#count);
    if (type === 'uuid') return createHash('md5').update(String(this.#count)).digest('hex');
    return /^(text|character varying|citext)$/.test(type) ? `w${this.#count.toString(36)}` : undefined;
  }

  #pick(items, purpose) {
    return items[this.#number(purpose) % items.length];
  }

  #number(purpose) {
    return createHash('md5').update(`${purpose} ${this.#count}`).digest().readUInt32BE();
  }
}
