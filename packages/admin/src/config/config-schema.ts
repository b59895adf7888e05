import { KEY_TYPES } from '@pgyard/shard-map/internal';
import { z } from 'zod';

import { ConfigProblem, type FieldPath } from './config-problem';

// Each schema's error text is the fix. It never holds the value, which may be a password.
function fields<Shape extends z.ZodRawShape>(shape: Shape, fix: string): z.ZodObject<Shape, z.core.$strict> {
  const known = Object.keys(shape).filter((name) => name !== '$schema');
  return z.strictObject(shape, {
    error: (issue) => (issue.code === 'unrecognized_keys' ? `use only these here: ${known.join(', ')}.` : fix),
  });
}

const url = z.string('give a URL, as in "postgres://app@db-a/shop".');
const shardName = z.string('give the name of a shard.');
const key = z.union([z.string(), z.int(), z.bigint()], 'give a key, as a string or a whole number.');

const node = z.preprocess(
  (value) => (typeof value === 'string' ? { url: value } : value),
  fields(
    {
      url,
      peer: z.string('give a host and port, as in "10.0.0.2:5432".').optional(),
      priority: z.int('give a whole number, 0 or more.').min(0).optional(),
    },
    'give a URL, as in "postgres://app@db-a/shop".',
  ),
);

const shard = fields(
  {
    primary: node,
    replicas: z.array(node, 'give a list of URLs, as in ["postgres://app@db-a2/shop"].').optional(),
    weight: z.number('give a number, 0 or more.').optional(),
  },
  'write a shard as { "primary": "postgres://app@db-a/shop" }.',
);

const columns = z.array(z.string('give the name of a column.').min(1), 'give a list of columns, as in ["id"].');

const table = fields(
  {
    key: z.string('give the name of one column.').min(1).optional(),
    distribution: z.string('give "hash", or a name from "distributions".').optional(),
    reference: z.boolean('give true or false, with no quotes.').optional(),
    parent: z.string('give the name of a sharded table.').min(1).optional(),
    via: z.string('give the name of a foreign key, or of its column.').min(1).optional(),
    nulls: z.literal('home', 'give "home", or leave it out.').optional(),
    crossing: z.array(z.string().min(1), 'give a list of foreign keys, by their names or columns.').optional(),
    lookup: columns.optional(),
    assumeUnique: columns.optional(),
  },
  'write a table as { "key": "column" }, { "parent": "table" } or { "reference": true }.',
);

const range = fields(
  { from: key.optional(), to: key.optional(), shard: shardName },
  'write a range as { "from": 1, "to": 1000, "shard": "a" }.',
);

const distribution = fields(
  {
    keyType: z.enum(KEY_TYPES, `give one of: ${KEY_TYPES.join(', ')}.`),
    ranges: z.array(range, 'give a list of ranges.').optional(),
    list: z
      .record(z.string(), z.array(key, 'give a list of keys.'), 'give the keys of each shard, as in { "a": ["de"] }.')
      .optional(),
    default: shardName.optional(),
  },
  'give an object with "keyType", and "ranges" or "list".',
);

const config = fields(
  {
    $schema: z.string('give a string.').optional(),
    virtualShards: z.number('give a power of two, such as 1024, with no quotes.').optional(),
    home: shardName.optional(),
    routersOnly: z
      .array(z.enum(['ddl', 'writes'], 'give "ddl" or "writes".'), 'give a list, as in ["ddl", "writes"].')
      .optional(),
    shards: z.record(z.string(), shard, 'name each shard, as in { "a": { "primary": "postgres://app@db-a/shop" } }.'),
    distributions: z.record(z.string(), distribution, 'give an object, with a name for each.').optional(),
    tables: z.record(z.string(), table, 'name each table, as in { "invoice": { "key": "customer_id" } }.').optional(),
  },
  'write the config as an object with "shards" (docs/configuration.md).',
);

export type ConfigFields = z.infer<typeof config>;
export type NodeFields = z.infer<typeof node>;
export type TableFields = z.infer<typeof table>;
export type DistributionFields = z.infer<typeof distribution>;

export function checkFields(value: unknown): ConfigFields {
  const result = config.safeParse(value, { reportInput: true });
  if (result.success) return result.data;
  // A misspelled field is also a missing one; the misspelling is the cause.
  const { issues } = result.error;
  const issue = issues.find(({ code }) => code === 'unrecognized_keys') ?? issues[0];
  if (!issue) throw result.error;
  const path = issue.path as FieldPath;
  if (issue.code === 'unrecognized_keys') {
    throw new ConfigProblem([...path, ...issue.keys.slice(0, 1)], 'there is no such field.', issue.message);
  }
  throw new ConfigProblem(
    path,
    issue.input === undefined ? 'it is missing.' : 'this value is not valid.',
    issue.message,
  );
}
