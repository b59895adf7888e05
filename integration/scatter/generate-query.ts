import { Expressions, type Selected, type Value } from './generate-expression';
import { aliased, functionItem, renamed, tableItem, type Features, type From } from './generate-from-item';
import type { Column, Table, Type } from './generate-schema';
import type { Random } from './random';
import type { Case } from './shards-and-one';

interface Wish {
  outer: Value[];
  types?: Type[];
  oneRow?: boolean;
  top?: boolean;
}

/** A SELECT with one right answer: wherever rows are cut off or picked, their order is total. */
export function generateQuery(random: Random, tables: readonly Table[], features: Features): Case {
  const maker = new QueryMaker(random, [...tables], features, true);
  const { sql } = maker.query({ outer: [], top: true });
  // A parameter that was made and then left out would have no type.
  const used = [...new Set(sql.match(/\$\d+/g))];
  return {
    text: sql.replace(/\$\d+/g, (name) => `$${used.indexOf(name) + 1}`),
    values: used.map((name) => maker.expressions.parameters[Number(name.slice(1)) - 1]),
    order: maker.order,
  };
}

export function generateView(
  random: Random,
  tables: readonly Table[],
  features: Features,
  name: string,
): { sql: string; table: Table } {
  const { sql, columns } = new QueryMaker(random, [...tables], features, false).query({ outer: [] });
  const named = distinctNames(columns);
  return {
    sql: `CREATE VIEW ${name} (${named.map(({ name }) => name)}) AS ${sql}`,
    table: { name, columns: named, primaryKey: [] },
  };
}

class QueryMaker {
  readonly expressions: Expressions;
  order: Case['order'] = 'none';
  private names = 0;
  /** How many more subqueries and joins it may have. */
  private budget: number;

  constructor(
    private readonly random: Random,
    private tables: Table[],
    private readonly features: Features,
    withParameters: boolean,
  ) {
    this.budget = random.pick([0, 1, 1, 2, 2, 3, 4]);
    this.expressions = new Expressions(
      random,
      (outer, types, shape) =>
        this.spend(0.8) ? this.query({ outer, types, oneRow: shape === 'one row' }) : undefined,
      withParameters,
    );
  }

  query(wish: Wish): Selected {
    if (this.spend(0.1)) return this.withCte(wish);
    if (wish.top && this.random.chance(0.04)) return this.overSorted();
    if (wish.oneRow || !this.spend(0.12)) return this.select(wish);
    const left = this.query({ outer: wish.outer, types: wish.types });
    const right = this.query({ outer: wish.outer, types: left.columns.map(({ type }) => type) });
    const operator = this.random.pick(['UNION', 'UNION ALL', 'UNION ALL', 'INTERSECT', 'EXCEPT', 'EXCEPT ALL']);
    return {
      columns: left.columns,
      sql: `(${left.sql}) ${operator} (${right.sql})${this.tail(wish, left.columns, [])}`,
    };
  }

  /** Shows the order of a subquery without sorting by it again. */
  private overSorted(): Selected {
    const { sql, columns } = this.query({ outer: [] });
    const sorted = `(SELECT * FROM (${sql}) s(${distinctNames(columns).map(({ name }) => name)}) ORDER BY ${columns.map((_, index) => index + 1)}) sorted`;
    this.order = 'total';
    const list = this.random.pick(['*', 'json_agg(sorted)', '*, row_number() OVER ()']);
    return { columns, sql: `SELECT ${list} FROM ${sorted}${this.random.pick(['', ' LIMIT 3'])}` };
  }

  private spend(probability: number): boolean {
    return this.budget > 0 && this.random.chance(probability) && this.budget-- > 0;
  }

  private withCte(wish: Wish): Selected {
    const { random, tables } = this;
    // Some take the name of a table, and so hide it.
    const name = random.chance(0.2) ? 't3' : `cte${++this.names}`;
    let columns: Column[];
    let definition: string;
    if (name !== 't3' && random.chance(0.25)) {
      const seed = this.query({ outer: wish.outer, types: ['int'] });
      const step = `SELECT r.n::bigint, depth + 1 FROM ${random.pick(['t1', 't2', 'home'])} r JOIN ${name} c ON r.id = c.n WHERE depth < 3`;
      columns = [
        { name: 'n', type: 'int' },
        { name: 'depth', type: 'int' },
      ];
      definition = `RECURSIVE ${name} (n, depth) AS (SELECT x::bigint, 0 FROM (${seed.sql}) seed(x) UNION ${step})`;
    } else {
      const body = this.query({ outer: wish.outer });
      columns = distinctNames(body.columns);
      definition = `${name} (${columns.map(({ name }) => name)}) AS ${random.pick(['', '', 'MATERIALIZED '])}(${body.sql})`;
    }
    const cte = { name, columns, primaryKey: [], isCte: true };
    this.tables = [...tables.filter((table) => table.name !== name), ...new Array(tables.length).fill(cte)];
    const main = this.select(wish);
    this.tables = tables;
    return { columns: main.columns, sql: `WITH ${definition} ${main.sql}` };
  }

  private item(outer: Value[], left: Value[]): From {
    const { random, expressions, features } = this;
    const alias = `x${++this.names}`;
    if (this.spend(0.3)) {
      const lateral = left.length > 0 && random.chance(0.6);
      const inner = this.query({ outer: lateral ? left : outer });
      const columns = distinctNames(inner.columns);
      const sql = features.version >= 16 && random.chance(0.1) ? `SELECT * FROM (${inner.sql})` : inner.sql;
      return aliased(
        `${lateral ? 'LATERAL ' : ''}(${sql}) ${alias}(${columns.map(({ name }) => name)})`,
        alias,
        columns,
      );
    }
    if (random.chance(left.length > 0 ? 0.14 : 0.02)) {
      const rows = () => (this.spend(0.8) ? this.query({ outer: left, types: ['int'] }) : undefined);
      return functionItem(random, expressions, features, alias, left, rows);
    }
    if (left.length > 0 && random.chance(0.04)) {
      const { type } = expressions.column(left, undefined, 1);
      const rows = random.several(1, 3, () => `(${expressions.typed(type)})`);
      return aliased(`(VALUES ${rows}) ${alias}(v)`, alias, [{ name: 'v', type, key: true }]);
    }
    return tableItem(random, random.pick(random.chance(0.4) ? this.tables.slice(0, 2) : this.tables), alias);
  }

  /** `conditions` receives those that join the items of a list. */
  private from(outer: Value[], conditions: string[], nested = false): From {
    const { random, expressions } = this;
    let left = this.item(outer, []);
    while (this.spend(nested ? 1 : 0.5)) {
      const type = random.pick([
        ...['JOIN', 'JOIN', 'JOIN', 'LEFT JOIN', 'LEFT JOIN', 'RIGHT JOIN', 'FULL JOIN'],
        nested ? 'JOIN' : ',',
      ]);
      const lateral = type === 'RIGHT JOIN' || type === 'FULL JOIN' ? [] : left.values;
      const right =
        this.budget > 0 && random.chance(0.15) ? this.from(outer, conditions, true) : this.item(outer, lateral);
      if (type === ',') {
        conditions.push(expressions.match(left.values, right.values));
        return { ...sideBySide(left, right), sql: `${left.sql}, ${right.sql}` };
      }
      left = this.join(left, type, right);
      if (random.chance(0.2)) left = this.named(left);
      else if (nested) left = { ...left, sql: `(${left.sql})` };
      if (nested) break;
    }
    return left;
  }

  private join(left: From, type: string, right: From): From {
    const { random, expressions } = this;
    const both = sideBySide(left, right);
    const only = (side: From, name: string) => {
      const found = side.star.filter((column) => column.name === name);
      return found.length === 1 ? found[0] : undefined;
    };
    const canMerge = (name: string) => !!only(left, name) && only(left, name).type === only(right, name)?.type;
    const merging = (names: string[], sql: string): From => ({
      ...both,
      sql,
      star: [...names.map((name) => only(left, name)), ...both.star.filter(({ name }) => !names.includes(name))],
    });
    const shared = random.pick(['k', 'k', 'k', 'n']);
    if (canMerge(shared) && random.chance(0.3)) {
      const using = merging([shared], `${left.sql} ${type} ${right.sql} USING (${shared})`);
      if (random.chance(0.7)) return using;
      const alias = `x${++this.names}`;
      const { values } = aliased('', alias, [using.star[0]]);
      return { ...using, sql: `${using.sql} AS ${alias}`, values: [...using.values, ...values] };
    }
    const common = left.star.map(({ name }) => name).filter((name) => right.star.some((other) => other.name === name));
    if (common.every(canMerge) && random.chance(0.08))
      return merging(common, `${left.sql} NATURAL ${type} ${right.sql}`);
    if (type === 'JOIN' && random.chance(0.06)) return { ...both, sql: `${left.sql} CROSS JOIN ${right.sql}` };
    const more = random.chance(0.3) ? ` AND ${expressions.condition(both.values, 1)}` : '';
    return {
      ...both,
      sql: `${left.sql} ${type} ${right.sql} ON ${expressions.match(left.values, right.values)}${more}`,
    };
  }

  /** A join with an alias, which hides its tables and may rename its columns. */
  private named(join: From): From {
    const alias = `x${++this.names}`;
    const plain = aliased(`(${join.sql}) ${alias}`, alias, join.star);
    if (plain.values.length > 0 && this.random.chance(0.3)) return plain;
    const { list, star } = renamed(this.random, alias, join.star);
    return aliased(`${plain.sql} ${list}`, alias, star);
  }

  private select(wish: Wish): Selected {
    const { random, expressions } = this;
    const conditions: string[] = [];
    const from = this.from(wish.outer, conditions);
    const unqualified = from.star
      .filter(({ name }) => from.star.filter((other) => other.name === name).length === 1)
      .map(({ name, type, key }) => ({ sql: name, type, key }));
    const own = [...from.values, ...(random.chance(0.4) ? unqualified : [])];
    // Only qualified names are handed to subqueries, where others could mean something else.
    const qualified = (scope: Value[]) => scope.filter(({ sql }) => sql.includes('.'));
    const safe = () => (this.budget > 0 ? qualified(own) : own);
    if (wish.outer.length > 0 && random.chance(0.7)) conditions.push(expressions.match(own, qualified(wish.outer)));
    if (random.chance(0.6)) conditions.push(expressions.condition(safe()));
    if (random.chance(0.1)) conditions.push(this.keyCondition(own));
    const withId = from.tables.filter(({ table }) => String(table.primaryKey) === 'id');
    if (withId.length > 0 && random.chance(0.6)) conditions.push(this.idCondition(`${random.pick(withId).alias}.id`));
    const outer = qualified(wish.outer);
    if (outer.length > 0 && random.chance(0.25)) conditions.push(this.keyCondition(outer));
    const where = conditions.length > 0 ? ` WHERE ${conditions.join(' AND ')}` : '';
    const body = ` FROM ${from.sql}${where}`;
    const types = wish.types ?? random.several(1, 4, () => undefined);

    if (random.chance(wish.oneRow ? 0.6 : 0.35)) return this.grouped(wish, from, safe(), types, body);
    if (!wish.types && random.chance(0.12)) {
      return { columns: from.star, sql: `SELECT *${body}${this.tail(wish, from.star, safe())}` };
    }
    const outputs = types.map((type) =>
      (type ?? 'int') === 'int' && random.chance(0.08)
        ? expressions.window(own)
        : expressions.value(random.chance(0.2) ? [...safe(), ...outer] : safe(), type),
    );
    if (!wish.types && random.chance(0.4)) outputs.push(expressions.column(own, undefined, 1));
    const { list, columns } = this.selectList(outputs);
    if (!wish.oneRow && random.chance(0.07)) {
      const on = expressions.column(from.values, undefined, 0.5).sql;
      return { columns, sql: `SELECT DISTINCT ON (${on}) ${list}${body}${this.tail(wish, columns, [], on)}` };
    }
    const distinct = random.chance(0.12);
    return {
      columns,
      sql: `SELECT ${distinct ? 'DISTINCT ' : ''}${list}${body}${this.tail(wish, columns, distinct ? [] : safe())}`,
    };
  }

  private keyCondition(scope: Value[]): string {
    const { sql, type } = this.expressions.column(scope, undefined, 1);
    return `${sql} = ${this.expressions.constant(type)}`;
  }

  /** Names rows as an ORM does. */
  private idCondition(id: string): string {
    const { random, expressions } = this;
    const value = () => expressions.constant('int');
    return random.one(
      () => `${id} = ${value()}`,
      () => `${value()} = ${id}`,
      () => `${id} IN (${random.several(1, 3, value)})`,
      () => `${id} = ANY (${expressions.array('int')})`,
      () => `(${id} = ${value()} OR ${id} = ${value()})`,
    );
  }

  private grouped(wish: Wish, from: From, scope: Value[], types: (Type | undefined)[], body: string): Selected {
    const { random, expressions } = this;
    const plain = () => expressions.column(scope, undefined, 0.4);
    // The server does not match a grouped expression inside a subquery, so none is made from here on.
    const budget = this.budget;
    this.budget = 0;
    const keys = wish.oneRow
      ? []
      : random.several(0, 2, () => (random.chance(0.7) ? plain() : expressions.value(scope)));
    const usable = [...keys];
    let groups = keys.map(({ sql }) => sql).join(', ');
    const keyed = from.tables.find(({ table }) => table.primaryKey.length > 0);
    if (!wish.oneRow && keyed && random.chance(0.2)) {
      groups = [...keyed.table.primaryKey.map((name) => `${keyed.alias}.${name}`), ...keys.map(({ sql }) => sql)].join(
        ', ',
      );
      usable.push(...from.values.filter(({ sql }) => sql.startsWith(`${keyed.alias}.`)));
    } else if (keys.length > 0 && random.chance(0.2)) {
      groups = random.pick([
        `ROLLUP (${groups})`,
        `CUBE (${groups})`,
        `GROUPING SETS ((${groups}), (${keys[0].sql}), ())`,
      ]);
      usable.push({ sql: `grouping(${keys[0].sql})`, type: 'int' });
    }
    const distinct = random.chance(0.05);
    const exact = !wish.top || distinct;
    const outputs = types.map((type) => {
      const key = random.chance(0.4) && expressions.column(usable, type);
      return key || expressions.aggregate(scope, type, exact);
    });
    if (!wish.types) outputs.push(...keys.filter(() => random.chance(0.7)));
    const totals = random.several(1, 2, () => expressions.aggregate(scope, undefined, true));
    if (!wish.types && random.chance(0.08)) outputs.push(expressions.window([...usable, ...totals]));
    const having = random.chance(0.3) ? ` HAVING ${expressions.condition([...keys, ...totals], 1)}` : '';
    const { list, columns } = this.selectList(outputs);
    const tail = this.tail(wish, columns, distinct ? [] : [...usable, ...totals]);
    this.budget = budget;
    const nested = this.spend(0.3)
      ? `${having ? ' AND' : ' HAVING'} count(*) <= (${this.query({ outer: wish.outer, types: ['int'], oneRow: true }).sql})`
      : '';
    return {
      columns,
      sql: `SELECT ${distinct ? 'DISTINCT ' : ''}${list}${body}${groups && ` GROUP BY ${groups}`}${having}${nested}${tail}`,
    };
  }

  private selectList(outputs: Value[]): { list: string; columns: Column[] } {
    const columns = outputs.map(({ sql, type, key }, index) => ({
      name: /^(?:\w+\.)?(\w+)$/.exec(sql)?.[1] ?? `o${index}`,
      type,
      key,
    }));
    return {
      columns,
      list: outputs.map(({ sql }, index) => (this.random.chance(0.3) ? `${sql} AS o${index}` : sql)).join(', '),
    };
  }

  /** ORDER BY, LIMIT and OFFSET. Sorting by every output last leaves no tie that could be seen. */
  private tail(wish: Wish, columns: Column[], hidden: Value[], first?: string): string {
    const { random, expressions } = this;
    if (!first && !wish.oneRow && !random.chance(wish.top ? 0.7 : 0.2)) return '';
    if (!first && !wish.oneRow && random.chance(0.15)) {
      if (wish.top) this.order = 'first column';
      const ties = random.chance(0.6) ? ` FETCH FIRST ${random.between(1, 4)} ROWS WITH TIES` : '';
      return ` ORDER BY 1${expressions.direction()}${ties}`;
    }
    if (wish.top) this.order = 'total';
    const budget = this.budget;
    this.budget = 0;
    const leading = hidden.length === 0 ? [] : random.several(0, 2, () => expressions.value(hidden));
    this.budget = budget;
    const collated = ({ sql, type }: Value) =>
      type === 'text' && random.chance(0.2) ? `${sql} COLLATE "${random.pick(['C', 'de-x-icu'])}"` : sql;
    // A bare name could mean an output as well.
    const sorts = leading.filter(({ sql }) => !/^\w+$/.test(sql)).map(collated);
    const keys = [...(first ? [first] : []), ...sorts, ...random.shuffled(columns.map((_, index) => index + 1))];
    const order = ` ORDER BY ${keys.map((key) => `${key}${expressions.direction()}`).join(', ')}`;
    const count = (low: number) => {
      const number = random.between(low, 6);
      return wish.top && random.chance(0.3)
        ? expressions.parameter(number)
        : random.chance(0.05)
          ? `${number} + 1`
          : number;
    };
    const limit = wish.oneRow
      ? ' LIMIT 1'
      : random.chance(wish.top ? 0.4 : 0.8)
        ? ` LIMIT ${count(random.pick([0, 1, 2]))}`
        : '';
    return `${order}${limit}${random.chance(0.15) ? ` OFFSET ${count(0)}` : ''}`;
  }
}

function sideBySide(left: From, right: From): Omit<From, 'sql'> {
  return {
    values: [...left.values, ...right.values],
    tables: [...left.tables, ...right.tables],
    star: [...left.star, ...right.star],
  };
}

function distinctNames(columns: readonly Column[]): Column[] {
  return columns.map((column, index) =>
    columns.findIndex(({ name }) => name === column.name) === index && !/^[oc]\d/.test(column.name)
      ? column
      : { ...column, name: `c${index}` },
  );
}
