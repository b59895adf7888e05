import type { Expressions, Selected, Value } from './generate-expression';
import { SQL_TYPES, type Column, type Table } from './generate-schema';
import type { Random } from './random';

export interface From {
  sql: string;
  /** Its columns, by qualified name. */
  values: Value[];
  /** What `*` gives. */
  star: Column[];
  tables: { alias: string; table: Table }[];
}

/** What some servers cannot parse or run. */
export interface Features {
  readonly version: number;
  readonly xml: boolean;
}

const STORED = ['t1', 't2', 't3', 't4', 'ref', 'home'];

export function aliased(sql: string, alias: string, star: Column[], tables: From['tables'] = []): From {
  const isUnique = ({ name }: Column) => star.filter((other) => other.name === name).length === 1;
  const values = star.filter(isUnique).map(({ name, type, key }) => ({ sql: `${alias}.${name}`, type, key }));
  return { sql, star, tables, values };
}

/** Gives the first columns other names, or each other's. At least `least` of them. */
export function renamed(random: Random, alias: string, star: Column[], least = 1): { list: string; star: Column[] } {
  const count = random.between(least, star.length);
  const own = star.slice(0, count).map(({ name }) => name);
  const swaps = new Set(star.map(({ name }) => name)).size === star.length && random.chance(0.3);
  const names = swaps ? random.shuffled(own) : own.map((_, index) => `${alias}_${index}`);
  return { list: `(${names})`, star: star.map((column, index) => ({ ...column, name: names[index] ?? column.name })) };
}

/** A table, view or CTE, in each way that it can be written. */
export function tableItem(random: Random, table: Table, alias: string): From {
  const isStored = STORED.includes(table.name) && !table.isCte;
  const name = isStored
    ? random.pick([...new Array(9).fill(table.name), `ONLY ${table.name}`, `${table.name} *`, `public.${table.name}`])
    : table.name;
  // Any other share would depend on where the rows lie.
  const sample =
    isStored && random.chance(0.06)
      ? ` TABLESAMPLE ${random.pick(['SYSTEM (100)', 'BERNOULLI (100) REPEATABLE (1)', 'BERNOULLI (0)'])}`
      : '';
  if (!random.chance(0.12)) return aliased(`${name} ${alias}${sample}`, alias, table.columns, [{ alias, table }]);
  const { list, star } = renamed(random, alias, table.columns);
  return aliased(`${name} AS ${alias} ${list}${sample}`, alias, star);
}

/** A function or a table function. Its arguments may use `scope` and the rows of `subquery`. */
export function functionItem(
  random: Random,
  expressions: Expressions,
  { version, xml }: Features,
  alias: string,
  scope: Value[],
  subquery: () => Selected | undefined,
): From {
  const int = () => `${expressions.value(scope, 'int', 0).sql}::int`;
  const { type: keyType } = expressions.column(scope, undefined, 1) ?? { type: 'int' };
  const type = ['int', 'text', 'uuid'].includes(keyType) ? keyType : 'int';
  const keys = () => {
    const rows = type === 'int' && random.chance(0.4) && subquery();
    return rows ? `ARRAY(SELECT v FROM (${rows.sql}) s(v) ORDER BY 1)` : expressions.array(type);
  };
  const v: Column = { name: 'v', type, key: true };
  const w: Column = { name: 'w', type: 'int' };
  const place: Column = { name: 'place', type: 'int' };
  const lateral = random.pick(['', 'LATERAL ']);
  const item = (sql: string, star: Column[]) => aliased(`${lateral}${sql}`, alias, star);
  const record = () => `jsonb_build_object('w', ${int()}, 'v', ${expressions.value(scope, type, 0).sql})`;
  const definitions = `v ${SQL_TYPES[type]}, w int`;
  const makers = [
    () => item(`unnest(${keys()}) ${alias}(v)`, [v]),
    () => item(`unnest(${keys()}) WITH ORDINALITY ${alias}(v, place)`, [v, place]),
    () => item(`unnest(${keys()}, ARRAY[${int()}]) ${alias}(v, w)`, [v, w]),
    () => item(`generate_series(${int()}, 4, 2) ${alias}(w)`, [w]),
    () => item(`coalesce(${int()}, 1) ${alias}(w)`, [w]),
    () => item(`jsonb_to_record(${record()}) AS ${alias}(${definitions})`, [v, w]),
    () =>
      item(`ROWS FROM (unnest(${keys()}), generate_series(1, 2)) WITH ORDINALITY ${alias}(v, w, place)`, [v, w, place]),
    () => item(`ROWS FROM (jsonb_to_record(${record()}) AS (${definitions})) ${alias}`, [v, w]),
  ];
  const columns = `COLUMNS place FOR ORDINALITY, w int PATH '.'`;
  const document = () => `xmlelement(name r, xmlforest(${int()} AS e, ${int()} AS e))`;
  if (xml) makers.push(() => item(`XMLTABLE('/r/e' PASSING (${document()}) ${columns}) ${alias}`, [place, w]));
  if (version >= 17) {
    const paths = `COLUMNS (place FOR ORDINALITY, w int PATH '$')`;
    makers.push(() => item(`JSON_TABLE(jsonb_build_array(${int()}, ${int()}), '$[*]' ${paths}) ${alias}`, [place, w]));
  }
  return random.one(...makers);
}
