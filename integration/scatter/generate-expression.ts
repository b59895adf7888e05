import { SQL_TYPES, VALUES, type Column, type Type } from './generate-schema';
import type { Random } from './random';

/** SQL with its type. */
export interface Value {
  sql: string;
  type: Type;
  key?: boolean;
}

export interface Selected {
  sql: string;
  columns: Column[];
}

/** Makes a subquery that may use the values in `outer`, and has outputs of these types. */
export type SubqueryMaker = (outer: Value[], types: Type[], shape: 'rows' | 'one row') => Selected | undefined;

const ORDERED: Type[] = ['int', 'text', 'numeric', 'float', 'time', 'mood', 'array'];

/** Makes expressions whose result does not depend on the order in which rows are met. */
export class Expressions {
  readonly parameters: unknown[] = [];

  constructor(
    private readonly random: Random,
    private readonly subquery: SubqueryMaker,
    private readonly withParameters: boolean,
  ) {}

  /** A constant that takes its type from what it is compared with. */
  constant(type: Type): string {
    const { random } = this;
    const text = random.pick(VALUES[type]);
    if (this.withParameters && random.chance(0.3)) {
      const number = type === 'int' && random.chance(0.7);
      return this.parameter(random.chance(0.05) ? null : number ? Number(text) : text);
    }
    if (type === 'int' && random.chance(0.8)) return random.chance(0.05) ? `${text}.0` : text;
    if (type === 'uuid' && random.chance(0.3)) return `'${text.toUpperCase()}'`;
    return random.chance(0.2) ? this.typed(type) : quoted(text);
  }

  parameter(value: unknown): string {
    return `$${this.parameters.push(value)}`;
  }

  typed(type: Type): string {
    return `${quoted(this.random.pick(VALUES[type]))}::${SQL_TYPES[type]}`;
  }

  /** A column of this type, for choice a shard key. */
  column(scope: Value[], type?: Type, keyChance = 0.3): Value | undefined {
    const fitting = scope.filter((value) => !type || value.type === type);
    const keys = fitting.filter((value) => value.key);
    return this.random.pick(keys.length > 0 && this.random.chance(keyChance) ? keys : fitting);
  }

  value(scope: Value[], wanted?: Type, depth = 1): Value {
    const { random } = this;
    const column = this.column(scope, wanted);
    const type = wanted ?? column?.type ?? 'int';
    if (column && (depth <= 0 || random.chance(0.65))) return column;
    if (depth <= 0) return { type, sql: this.typed(type) };
    const of = (other: Type) => this.value(scope, other, depth - 1).sql;
    const special: Partial<Record<Type, (() => string)[]>> = {
      int: [() => `(${of('int')} % 3)`, () => `(${of('int')} + ${of('int')})`, () => `length(${of('text')})`],
      text: [() => `lower(${of('text')})`, () => `(${of('text')} || ${of('int')}::text)`, () => `${of('time')}::text`],
      numeric: [() => `(${of('numeric')} * ${of('int')})`, () => `abs(${of('numeric')})`],
      bool: [() => `(${this.condition(scope, depth - 1)})`],
      time: [() => `date_trunc('month', ${of('time')})`, () => `(${of('time')} + interval '90 minutes')`],
    };
    const sql = random.one(
      () => `coalesce(${of(type)}, ${of(type)})`,
      () => `CASE WHEN ${this.condition(scope, depth - 1)} THEN ${of(type)} ELSE ${of(type)} END`,
      () => `(${this.subquery(scope, [type], 'one row')?.sql ?? of(type)})`,
      ...(special[type] ?? []),
    );
    return { type, sql };
  }

  /** A column of `left` equals a column of `right`, most often their keys. */
  match(left: Value[], right: Value[]): string {
    const column = this.column(left, undefined, 0.8);
    const other = column && this.column(right, column.type, 0.8);
    if (other) return this.random.chance(0.5) ? `${column.sql} = ${other.sql}` : `${other.sql} = ${column.sql}`;
    return `${this.value(left, 'int', 0).sql} = ${this.value(right, 'int', 0).sql}`;
  }

  condition(scope: Value[], depth = 2): string {
    const { random } = this;
    if (depth > 0 && random.chance(0.35)) {
      const part = () => this.condition(scope, depth - 1);
      return random.one(
        () => `${part()} AND ${part()}`,
        () => `${part()} AND ${part()}`,
        () => `(${part()} OR ${part()})`,
        () => `(${part()} OR ${part()})`,
        () => `NOT (${part()})`,
      );
    }
    const { sql, type } = this.column(scope, undefined, 0.45) ?? this.value([], 'int', 0);
    const constant = () => this.constant(type);
    const list = () => random.several(1, 4, constant).join(', ');
    const nested = (types: Type[], use: (query: string) => string) => () => {
      const query = this.subquery(scope, types, 'rows');
      return query ? use(query.sql) : `${sql} IS NOT NULL`;
    };
    const keyed = ['int', 'text', 'uuid'].includes(type);
    return random.one(
      () => `${sql} = ${constant()}`,
      () => `${sql} ${random.pick(['<', '<=', '>', '>=', '<>'])} ${constant()}`,
      () => `${constant()} ${random.pick(['=', '<', '>='])} ${sql}`,
      () => `${sql} ${random.pick(['IN', 'IN', 'NOT IN'])} (${list()})`,
      () => `${sql} ${random.pick(['', 'NOT '])}BETWEEN ${constant()} AND ${constant()}`,
      () => `${sql} IS ${random.pick(['NULL', 'NOT NULL', `DISTINCT FROM ${constant()}`])}`,
      () => `${sql} ${random.pick(['=', '=', '<', '<>'])} ${this.value(scope, type, depth - 1).sql}`,
      () => (keyed ? `${sql} = ANY(${this.array(type)})` : `${sql} IS NOT NULL`),
      () => {
        const other = this.value(scope, 'int', 0).sql;
        return `(${sql}, ${other}) IN (${random.several(1, 3, () => `(${constant()}, ${this.constant('int')})`)})`;
      },
      nested([type], (query) => `${sql} ${random.pick(['IN', 'IN', 'NOT IN', '> ALL', '<= ANY'])} (${query})`),
      nested(['int'], (query) => `${random.pick(['', '', 'NOT '])}EXISTS (${query})`),
    );
  }

  /** `exact` leaves out those whose result has a scale of its own, which equal values need not share. */
  aggregate(scope: Value[], type: Type | undefined, exact: boolean): Value {
    const { random } = this;
    const of = (wanted?: Type) => this.value(scope, wanted, 1).sql;
    const filter = () => (random.chance(0.2) ? ` FILTER (WHERE ${this.condition(scope, 0)})` : '');
    const call = (name: string, argument: string) =>
      `${name}(${random.chance(0.2) ? 'DISTINCT ' : ''}${argument})${filter()}`;
    const sorted = (name: string, value: string, more = '') =>
      call(name, `${value}${more} ORDER BY ${value}${random.pick(['', ' DESC'])}`);
    const extreme = (wanted: Type) => () => call(random.pick(['min', 'max']), of(wanted));
    const spread = () =>
      call(
        random.pick(['avg', 'avg', 'stddev', 'stddev_pop', 'variance', 'var_pop']),
        of(random.pick(['int', 'numeric'])),
      );
    const makers: Partial<Record<Type, (() => string)[]>> = {
      int: [
        () => `count(*)${filter()}`,
        () => call('count', of()),
        () => `${call('sum', of('int'))}::bigint`,
        () => call('bit_xor', of('int')),
      ],
      numeric: [
        () => call('sum', of('numeric')),
        () => (exact ? `round(${spread()}, 2)` : spread()),
        () => (exact ? `round(${spread()}, 2)` : call('sum', of('int'))),
      ],
      float: [() => call('sum', of('float')), () => (exact ? call('max', of('float')) : call('avg', of('float')))],
      text: [() => sorted('string_agg', of('text'), ", ','")],
      bool: [() => call(random.pick(['bool_and', 'bool_or']), of('bool'))],
      array: [() => sorted('array_agg', `${of('int')}::int`)],
      jsonb: [() => sorted('jsonb_agg', of(random.pick(['int', 'text', 'time'])))],
    };
    const wanted = type ?? random.pick<Type>(['int', 'int', 'int', 'numeric', 'numeric', ...ORDERED, 'bool', 'jsonb']);
    const general = ORDERED.includes(wanted)
      ? extreme(wanted)
      : () => `percentile_disc(0.5) WITHIN GROUP (ORDER BY ${of(wanted)})`;
    return { type: wanted, sql: random.one(general, ...(makers[wanted] ?? [])) };
  }

  window(scope: Value[]): Value {
    const { random } = this;
    const partition = random.several(0, 2, () => this.column(scope, undefined, 0.6)?.sql ?? '1 + 1');
    const over = `${partition.length > 0 ? `PARTITION BY ${partition}` : ''} ORDER BY ${this.value(scope, undefined, 0).sql}${this.direction()}`;
    const frame = random.pick([
      '',
      '',
      ' GROUPS BETWEEN 1 PRECEDING AND CURRENT ROW',
      ' RANGE UNBOUNDED PRECEDING EXCLUDE GROUP',
    ]);
    const call = random.pick(['rank()', 'dense_rank()', 'count(*)', `max(${this.value(scope, 'int', 0).sql})`]);
    return { type: 'int', sql: `${call} OVER (${over}${frame})` };
  }

  direction(): string {
    return this.random.pick(['', '', ' DESC', ' NULLS FIRST', ' DESC NULLS LAST']);
  }

  array(type: Type): string {
    const { random } = this;
    const values = random.several(0, 4, () => random.pick(VALUES[type]));
    if (this.withParameters && random.chance(0.5)) return `${this.parameter(values)}::${SQL_TYPES[type]}[]`;
    if (type !== 'text' && random.chance(0.5)) return `'{${values}}'::${SQL_TYPES[type]}[]`;
    return `ARRAY[${values.map(quoted)}]::${SQL_TYPES[type]}[]`;
  }
}

function quoted(text: string): string {
  return `'${text.replaceAll("'", "''")}'`;
}
