import { ShardMap } from '@pgyard/shard-map';

const table = (qualified: string, placement) => {
  const [name, schema = 'public'] = qualified.split('.').reverse();
  return { schema, name, placement };
};
const sharded = (name, key, distribution = 'hash') => table(name, { kind: 'sharded', key, distribution });
const reference = (name) => table(name, { kind: 'reference' });

/**
 * The pairs use keys that show their owner:
 *
 * - Integers, hashed or in ranges: 1 and 2 are on a, 10 on b and 100 on c. No range has 1000.
 * - Hashed text: 'ann' is on a, 'ben' on b and 'cat' on c. A uuid of zeros ends in its shard's name.
 * - The list has 'north' on b and 'south' on c, and nothing else.
 */
export const MAP = new ShardMap(1, {
  clusterId: '00000000-0000-4000-8000-000000000000',
  home: 'a',
  shards: ['a', 'b', 'c'].map((name) => ({
    name,
    primary: `postgres://${name}.invalid/shop`,
    replicas: [],
    weight: 1,
  })),
  assignment: ['c', 'a', 'a', 'b', 'b', 'c', 'a', 'b'],
  pinnedKeys: [],
  distributions: [
    {
      kind: 'range',
      name: 'sensors',
      keyType: 'integer',
      ranges: [
        { to: '10', shard: 'a' },
        { from: '10', to: '100', shard: 'b' },
        { from: '100', to: '1000', shard: 'c' },
      ],
    },
    {
      kind: 'list',
      name: 'regions',
      keyType: 'text',
      entries: [
        { key: 'north', shard: 'b' },
        { key: 'south', shard: 'c' },
      ],
    },
  ],
  tables: [
    reference('country'),
    reference('product'),
    sharded('customer', 'id'),
    ...['invoice', 'invoice_line', 'note', 'payment', 'refund', 'contract', 'complaint', 'unguarded'].map((name) =>
      sharded(name, 'customer_id'),
    ),
    { ...sharded('account', 'login'), assumeUnique: ['email'] },
    ...['ticket', 'signature'].map((name) => ({ ...sharded(name, 'customer_id'), assumeUnique: ['id', 'token'] })),
    sharded('device', 'id'),
    sharded('reading', 'sensor', 'sensors'),
    sharded('store', 'region', 'regions'),
    sharded('legacy.tenant', 'tenant'),
    sharded('legacy.o', 'tenant'),
    sharded('legacy.line', 'o'),
    reference('legacy.item'),
  ],
});
