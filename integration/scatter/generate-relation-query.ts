import type { Random } from './random';
import type { Case, Dataset } from './shards-and-one';

/** Every table has the same columns, so any two can be related by any of these. Each table gives them other types. */
const LINKS = ['id', 'k', 'n', 'n', 'name', 'uid', 'day', 'at'];
const TYPES = {
  p: ['int', 'text'],
  same: ['int8', 'varchar(9) COLLATE "C"'],
  c: ['int2', 'text COLLATE "C"'],
  g: ['int8', 'text'],
  home: ['int8', 'varchar'],
  ref: ['int', 'text'],
};
const NAMES = ['a', 'A', 'é', 'a"b', 'a\\b', '{x,y}', 'NULL', ''];

export function relatedTables(random: Random): Dataset {
  const maybe = (value: unknown) => (random.chance(0.15) ? null : value);
  const row = (table: string, index: number) => ({
    id: index + 1,
    k: random.between(1, 9),
    // Too large for the smaller integers of other tables.
    n: maybe(table === 'g' && random.chance(0.1) ? 2 ** 33 : random.between(0, 12)),
    name: maybe(random.pick(NAMES)),
    uid: maybe(`00000000-0000-0000-0000-00000000000${random.between(0, 9)}`),
    day: maybe(random.pick(['infinity', '0044-03-15 BC', `2024-0${random.between(1, 3)}-0${random.between(1, 3)}`])),
    at: maybe(`2024-10-27 0${random.between(0, 2)}:30:00.00000${random.between(0, 2)}+00`),
    amt: maybe(random.between(0, 40) / 4),
  });
  return {
    sql: Object.entries(TYPES).map(
      ([table, [integer, text]]) =>
        `CREATE TABLE ${table} (id int PRIMARY KEY, k int NOT NULL, n ${integer}, name ${text}, uid uuid, day date, at timestamptz, amt numeric(6,2))`,
    ),
    tables: { p: { key: 'k' }, same: { key: 'k' }, c: { key: 'id' }, g: { key: 'id' }, ref: 'reference' },
    rows: Object.fromEntries(
      Object.keys(TYPES).map((table) => [table, random.several(12, 30, (index) => row(table, index))]),
    ),
  };
}

/** Queries of the kinds that ORMs and reports have: each row with its related rows, their totals, or a test of them. */
export class RelationQueries {
  private aliases = 0;
  private values: unknown[] = [];

  constructor(private readonly random: Random) {}

  next(): Case {
    const { random } = this;
    this.values = [];
    const { from, aliases, conditions } = this.joined(random.pick([0, 0, 0, 1, 2, 3]));
    const [first] = aliases;
    const outputs = [random.chance(0.15) ? `${first}.*` : `${first}.id, ${first}.name`];
    const order = [
      `${first}.${random.pick(['id', 'n', 'name DESC', 'amt + 1'])}`,
      ...aliases.map((one) => `${one}.id`),
    ];
    let laterals = '';
    random.several(aliases.length > 1 ? 0 : 1, 2, () => {
      const [outer, alias] = [random.pick(aliases), this.alias()];
      const join = (sql: string) => {
        laterals += random.pick([
          ` LEFT JOIN LATERAL (${sql}) ${alias} ON true`,
          ` CROSS JOIN LATERAL (${sql}) ${alias}`,
        ]);
      };
      random.one<unknown>(
        () => outputs.push(`(${this.scalar(outer, 2)})`),
        () => conditions.push(`${this.test(outer)}`),
        () => outputs.push(this.test(outer)),
        () => (join(this.scalar(outer, 2)), outputs.push(`${alias}.v`)),
        () => (join(this.rows(outer)), outputs.push(`${alias}.id, ${alias}.at`), order.push(`${alias}.id`)),
      );
    });
    if (random.chance(0.7)) conditions.push(this.filter(random.pick(aliases)));
    const limit = random.chance(0.4)
      ? ` LIMIT ${this.value(random.between(0, 6))}${random.pick(['', ' OFFSET 2'])}`
      : '';
    const text = `SELECT ${outputs} FROM ${from}${laterals}${this.where(conditions)} ORDER BY ${order}${limit}`;
    return { text, values: this.values };
  }

  private joined(joins: number) {
    const { random } = this;
    const aliases = [this.alias()];
    const conditions: string[] = [];
    const commas = random.chance(0.4);
    let from = `${this.table()} ${aliases[0]}`;
    for (let count = 0; count < joins; count++) {
      const [other, alias] = [random.pick(aliases), this.alias()];
      const link = random.chance(0.5) ? `${alias}.k = ${other}.${random.pick(['k', 'id'])}` : this.link(alias, other);
      const branch = () => `(${link} AND ${this.filter(alias)} AND ${this.filter(other)})`;
      const on = random.chance(0.15) ? `(${branch()} OR ${branch()})` : link;
      if (commas) conditions.push(on);
      from += commas
        ? `, ${this.table()} ${alias}`
        : ` ${random.pick(['JOIN', 'JOIN', 'JOIN', 'LEFT JOIN', 'RIGHT JOIN'])} ${this.table()} ${alias} ON ${on}`;
      if (random.chance(0.3)) conditions.push(this.filter(alias));
      aliases.push(alias);
    }
    return { from, aliases, conditions };
  }

  /** A FROM and WHERE for the rows that go with one outer row. */
  private related(outer: string) {
    const { random } = this;
    const { from, aliases, conditions } = this.joined(random.pick([0, 0, 0, 1]));
    const [alias] = aliases;
    conditions.push(this.link(random.pick(aliases), outer));
    if (random.chance(0.2)) conditions.push(this.link(alias, outer));
    if (random.chance(0.2)) conditions.push(`${alias}.${random.pick(['id', 'amt'])} > ${outer}.k`);
    if (random.chance(0.3)) conditions.push(this.filter(alias));
    return { alias, body: `FROM ${from}${this.where(conditions)}`, order: aliases.map((one) => `${one}.id`) };
  }

  /** One column, `v`, and one row at most. */
  private scalar(outer: string, depth: number): string {
    const { random } = this;
    const { alias: x, body, order } = this.related(outer);
    const nested = () => (depth > 1 ? `(${this.scalar(x, depth - 1)})` : `${x}.name`);
    const total = [`count(*)`, `sum(${x}.amt)`, `avg(${x}.n)`, `max(${x}.name)`, `count(DISTINCT ${x}.k)`];
    return random.one(
      () => `SELECT ${random.pick(total)} AS v ${body}${random.pick(['', '', ' HAVING count(*) > 1'])}`,
      () => `SELECT count(*) AS v ${body} GROUP BY ${x}.k ORDER BY 1 DESC LIMIT 1`,
      () => `SELECT ${x}.name AS v ${body} ORDER BY ${x}.name DESC, ${order} LIMIT 1${random.pick(['', ' OFFSET 1'])}`,
      () => `SELECT json_agg(json_build_array(${x}.id, ${nested()}) ORDER BY ${order})::text AS v ${body}`,
      () => `SELECT json_agg(${x} ORDER BY ${order})::text AS v ${body}`,
      () =>
        `SELECT json_agg(json_build_array(${x}.id, ${nested()}))::text AS v
           FROM (SELECT ${x}.* ${body} ORDER BY ${order} LIMIT ${this.value(2)}) ${x}`,
    );
  }

  private rows(outer: string): string {
    const { alias, body, order } = this.related(outer);
    const limit = this.random.pick(['', ` ORDER BY ${alias}.at DESC, ${order} LIMIT 2`]);
    return `SELECT ${alias}.id, ${alias}.at ${body}${limit}`;
  }

  private test(outer: string): string {
    const { alias, body } = this.related(outer);
    const not = this.random.pick(['', 'NOT ']);
    return this.random.pick([
      `${not}EXISTS (SELECT * ${body})`,
      `${not}EXISTS (SELECT 1 ${body} OFFSET 1)`,
      `${outer}.k ${not}IN (SELECT ${alias}.n ${body})`,
      `${outer}.amt > (SELECT avg(${alias}.amt) ${body})`,
    ]);
  }

  private link(one: string, other: string): string {
    const column = this.random.pick(LINKS);
    const integers = ['id', 'k', 'n'];
    return `${one}.${column} = ${other}.${integers.includes(column) ? this.random.pick(integers) : column}`;
  }

  private filter(alias: string): string {
    const { random } = this;
    return random.one(
      () => `${alias}.${random.pick(['k', 'id', 'n'])} = ${this.value(random.between(1, 9))}`,
      () => `${alias}.k IN (1, 2, 5, 7)`,
      () => `${alias}.amt > ${random.between(0, 6)}`,
      () => `${alias}.n IS ${random.pick(['', 'NOT '])}NULL`,
      () => `${alias}.n IN (SELECT k FROM ${this.table()} WHERE amt > 4)`,
    );
  }

  private where = (conditions: string[]) => (conditions.length > 0 ? ` WHERE ${conditions.join(' AND ')}` : '');
  private table = () => this.random.pick([...Object.keys(TYPES), 'p', 'c']);
  private alias = () => `x${++this.aliases}`;
  private value = (value: number) => (this.random.chance(0.5) ? `$${this.values.push(value)}` : String(value));
}
