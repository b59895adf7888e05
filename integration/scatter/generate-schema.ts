import type { Dataset } from './shards-and-one';
import type { Random } from './random';

export type Type = 'int' | 'text' | 'uuid' | 'numeric' | 'float' | 'bool' | 'time' | 'mood' | 'array' | 'jsonb';

export interface Column {
  name: string;
  type: Type;
  /** It is a shard key, or a copy of one. */
  key?: boolean;
}

export interface Table {
  name: string;
  columns: Column[];
  primaryKey: string[];
  isCte?: boolean;
}

const uuid = (n: number) => `${n.toString(16).repeat(8)}-0000-4000-8000-00000000000${n.toString(16)}`;

/** Few values of each type, so that there are ties, duplicates and matches. Float sums of these are exact. */
export const VALUES: Record<Type, string[]> = {
  int: ['-3', '0', '1', '2', '3', '4', '5', '7', '10', '12'],
  text: ['a', 'A', 'á', 'b', 'B', 'ab', 'a b', 'Zoë', 'zoe', '', 'it\'s "x"\\', 'NULL'],
  uuid: [1, 2, 3, 7, 10, 11, 12, 15].map(uuid),
  numeric: ['-1.50', '0.00', '0.01', '1.00', '2.25', '3.00', '99.99', '1234.56'],
  float: ['-2.5', '0.25', '1', '3.75', '1024.5'],
  bool: ['true', 'false'],
  time: [
    '1999-12-31 23:59:59.999999+00',
    '2024-03-31 00:59:59.000001+00',
    '2024-03-31 00:59:59.000002+00',
    '2024-10-27 00:45:00+00',
    '2024-10-27 01:15:00+00',
    '1850-06-01 12:00:00+00',
  ],
  mood: ['sad', 'ok', 'happy'],
  array: ['{}', '{1}', '{1,2}', '{2,NULL}', '{10,3,3}'],
  jsonb: ['{"x": 1}', '{"x": "á"}', '[1, 2]', 'null', '"s"'],
};

export const SQL_TYPES: Record<Type, string> = {
  int: 'int',
  text: 'text',
  uuid: 'uuid',
  numeric: 'numeric(12,2)',
  float: 'float8',
  bool: 'bool',
  time: 'timestamptz',
  mood: 'mood',
  array: 'int[]',
  jsonb: 'jsonb',
};

const OTHER_COLUMNS: Record<string, Type> = {
  u: 'uuid',
  f: 'float',
  b: 'bool',
  ts: 'time',
  m: 'mood',
  a: 'array',
  j: 'jsonb',
};

const DISTRIBUTIONS = [
  {
    kind: 'range',
    name: 'ranges',
    keyType: 'integer',
    ranges: [
      { to: '2', shard: 'b' },
      { from: '2', to: '4', shard: 'a' },
      { from: '4', to: '10', shard: 'c' },
      { from: '10', shard: 'b' },
    ],
  },
  // Leaves the home shard empty.
  {
    kind: 'list',
    name: 'listed',
    keyType: 'text',
    entries: [
      { key: 'a', shard: 'b' },
      { key: 'B', shard: 'b' },
    ],
    default: 'c',
  },
] as const;

/** Four sharded tables, most of them co-located, a reference table and a home table, with rows. */
export function generateSchema(random: Random): { dataset: Dataset; tables: Table[] } {
  const keying = () =>
    random.pick([
      ['int', 'hash'],
      ['int', 'hash'],
      ['int', 'ranges'],
      ['text', 'hash'],
      ['text', 'listed'],
      ['uuid', 'hash'],
    ] as const);
  const common = keying();
  const collation = random.pick(['"C"', '"sv-x-icu"']);
  const dataset = {
    sql: ["CREATE TYPE mood AS ENUM ('sad', 'ok', 'happy')"],
    tables: {},
    ids: {},
    rows: {},
    distributions: DISTRIBUTIONS,
  };

  const tables = ['t1', 't2', 't3', 't4', 'ref', 'home'].map((name): Table => {
    const sharded = name.startsWith('t');
    const [keyType, distribution] = name === 't4' || random.chance(0.15) ? keying() : common;
    const columns: Column[] = random.shuffled([
      { name: 'id', type: 'int' },
      { name: 'k', type: keyType, key: true },
      { name: 'n', type: 'int' },
      { name: 's', type: 'text' },
      { name: 'd', type: 'numeric' },
      ...Object.entries(OTHER_COLUMNS).flatMap(([name, type]) => (random.chance(0.4) ? [{ name, type }] : [])),
    ]);
    const primaryKey = name === 't1' ? ['id'] : random.pick([['k', 'id'], ['id'], ['k'], []]);
    const typeSql = ({ type }: Column) => {
      if (type === 'int') return random.pick(['int', 'int', 'bigint', 'smallint']);
      if (type === 'float') return random.pick(['float8', 'float8', 'float4']);
      if (type !== 'text') return SQL_TYPES[type];
      return random.pick(['text', 'text', 'varchar(20)', `text COLLATE ${collation}`]);
    };
    const definitions = columns.map((column) => `${column.name} ${typeSql(column)}`);
    if (primaryKey.length > 0) definitions.push(`PRIMARY KEY (${primaryKey})`);
    dataset.sql.push(`CREATE TABLE ${name} (${definitions.join(', ')})`);
    if (name !== 'home') dataset.tables[name] = sharded ? { key: 'k', distribution } : 'reference';
    if (sharded && String(primaryKey) === 'id') dataset.ids[name] = ['id'];

    const keys = random.shuffled(VALUES[keyType]).slice(0, random.pick([2, 6, 20, 20]));
    const unique = String(primaryKey) === 'k';
    const count = random.chance(0.05) ? 0 : unique ? keys.length : random.between(6, 22);
    const value = ({ name, type }: Column, row: number) => {
      if (name === 'id') return String(row);
      if (name === 'k') return unique ? keys[row] : random.pick(keys);
      return random.chance(0.2) ? null : random.pick(VALUES[type]);
    };
    dataset.rows[name] = Array.from({ length: count }, (_, row) =>
      Object.fromEntries(columns.map((column) => [column.name, value(column, row)])),
    );
    return { name, columns, primaryKey };
  });
  return { dataset, tables };
}
