import { inspect } from 'node:util';

import { loadConfig, parseConfig } from '@pgyard/admin';

const A = '"a": { "primary": "postgres://app@db-a/shop" }';
const SAMPLE = `// The first shard is the home shard.
{
  "shards": { ${A}, /* spare */ "b": { "primary": "postgres://app@db-b/shop", "weight": 0 }, },
  "tables": { "größe": { "key": "id" } }
}`;
const parse = (contents, env = {}) => parseConfig(contents, 'pgyard.json', env);
const withUrl = (url, env) => parse(JSON.stringify({ shards: { a: { primary: url } } }), env);
const failure = (work) => {
  try {
    work();
  } catch (error) {
    return error;
  }
  throw new Error('it did not fail');
};

test.each([
  ['UTF-8 with a byte-order mark', Buffer.from(`\ufeff${SAMPLE}`)],
  ['CRLF', Buffer.from(SAMPLE.replaceAll('\n', '\r\n'))],
  ['CR', Buffer.from(SAMPLE.replaceAll('\n', '\r'))],
  ['UTF-16LE', Buffer.from(`\ufeff${SAMPLE}`, 'utf16le')],
  ['UTF-16BE', Buffer.from(`\ufeff${SAMPLE}`, 'utf16le').swap16()],
  ['UTF-16LE with no mark', Buffer.from(SAMPLE, 'utf16le')],
  ['UTF-16BE with no mark', Buffer.from(SAMPLE, 'utf16le').swap16()],
])('reads a file saved as %s', (_form, bytes) => {
  expect(parse(bytes).map).toMatchObject({
    home: 'a',
    virtualShards: 1024,
    shards: [{ weight: 1 }, { weight: 0 }],
    tables: [{ schema: 'public', name: 'größe', placement: { kind: 'sharded', key: 'id', distribution: 'hash' } }],
  });
});

test('the home shard is the first in the file, also when names are numbers', () => {
  const text = '{ "shards": { "2": { "primary": "postgres://x/d" }, "1": { "primary": "postgres://y/d" } } }';
  expect(parse(text).map.home).toBe('2');
});

test('keys beyond 2^53 keep every digit', () => {
  const text = `{ "shards": { ${A} }, "distributions": { "d": { "keyType": "integer", "list": { "a": [9007199254740993] } } } }`;
  expect(parse(text).map.document.distributions[0].entries).toEqual([{ key: '9007199254740993', shard: 'a' }]);
});

test.each([
  ['User', 'public', 'User'],
  ['sales.order lines', 'sales', 'order lines'],
  ['"v1.2"."a""b"', 'v1.2', 'a"b'],
])('reads the table name %s', (text, schema, name) => {
  const { map } = parse(`{ "shards": { ${A} }, "tables": { ${JSON.stringify(text)}: { "reference": true } } }`);
  expect(map.placementOf(schema, name)).toEqual({ kind: 'reference' });
});

const beside = (fields) => `{ "shards": { ${A} },\n${fields} }`;
const distribution = (fields) => beside(`"distributions": { "d": { "keyType": "integer", ${fields} } }`);

test.each([
  ['', '1: the file is empty', 'shards'],
  [Buffer.from(SAMPLE, 'latin1'), '4: this text is neither UTF-8', 'save the file as UTF-8'],
  [`{ "shards": { ${A} }\n"tables": {} }`, '2: this is not valid JSON: comma expected', 'add a comma'],
  ['['.repeat(100_000), '1: brackets nest', 'pgyard config'],
  ['{}', '1: shards: it is missing', 'name each shard'],
  ['{ "shards": {} }', '1: shards: there are 0 shards', 'list from 1'],
  [`{ "shards": { ${A},\n${A} } }`, '2: "a" is given twice', 'remove or rename'],
  ['{ "shards": { "a": { "primay": "x" } } }', '1: shards.a.primay: there is no such field', 'primary, replicas'],
  ['{ "shards": { "a b": { "primary": "postgres://x/d" } } }', '1: shards["a b"]: this is not a valid', 'letters'],
  ['{ "shards": { "a": { "primary": "${URL}" } } }', '1: shards.a.primary: the environment variable URL', 'set URL'],
  [
    `{ "shards": { ${A}, "b": { "primary": "postgresql://DB-A:5432/shop" } } }`,
    '1: shards.b.primary: this is the same database as shards.a.primary',
    'of its own',
  ],
  [beside('"virtualShards": 1000'), '2: virtualShards: 1000 is not a power of two', '1024'],
  [beside('"tables": { "t": {} }'), '2: tables.t: this table has no "key"', '"reference": true'],
  [beside('"tables": { "t": { "key": ["a", "b"] } }'), '2: tables.t.key: this value', 'one column'],
  [beside('"tables": { "t": { "key": "k", "reference": true } }'), '2: tables.t: a table cannot be both', 'keep'],
  [beside('"tables": { "a.b.c": { "key": "k" } }'), '2: tables["a.b.c"]: this is not a table name', 'quotes'],
  [beside('"tables": { "t": { "key": "k" }, "public.t": { "key": "k" } }'), '2: tables.t: this table is', 'keep one'],
  [beside('"tables": { "t": { "key": "k", "distribution": "x" } }'), '2: tables.t.distribution: there is no', 'hash'],
  [distribution('"list": { "z": [1] }'), '2: distributions.d.list.z: there is no shard "z"', 'one of: a'],
  [distribution('"list": { "a": [1, "01"] }'), '2: distributions.d.list.a: the key "1" is listed twice', 'once'],
  [distribution('"list": { "a": ["x"] }'), '2: distributions.d.list.a: "x" is not a key', 'whole number'],
  [distribution('"ranges": []'), '2: distributions.d: it gives no key', 'add a range'],
  [distribution('"ranges": [{ "from": 5, "to": 5, "shard": "a" }]'), '2: distributions.d.ranges[0]: this', 'less'],
  [
    distribution('"ranges": [{ "to": 10, "shard": "a" }, { "from": 9, "shard": "a" }]'),
    '2: distributions.d.ranges[1]: this range overlaps ranges[0]',
    'end each range',
  ],
])('names the file, the field and the fix (%#)', (contents, message, hint) => {
  expect(failure(() => parse(contents))).toMatchObject({
    code: 'PGYARD_CONFIG_INVALID',
    message: expect.stringContaining(`pgyard.json:${message}`),
    hint: expect.stringContaining(hint),
  });
});

test('a file that is not there is named', async () => {
  await expect(loadConfig('no-such.json', {})).rejects.toThrow('no-such.json: there is no such file.');
});

const PASSWORD = 'p@ss/w:r#d?&%41 é';

test.each([
  [`postgres://app:${encodeURIComponent(PASSWORD)}@db/shop?sslmode=require`],
  ['postgres://app:${PW}@db/shop?sslmode=require'],
  ['postgres://app@db/shop?password=${PW}&sslmode=require'],
  ['postgres://app@db/shop?sslmode=require&pass%77ord=${PW}&sslpassword=other'],
  ['${WHOLE}'],
])('uses the password in %s and keeps it out of the map', (url) => {
  const WHOLE = `postgres://app:${encodeURIComponent(PASSWORD)}@db/shop?sslmode=require`;
  const { map, shards } = withUrl(url, { PW: PASSWORD, WHOLE });
  expect(shards[0].primary.password).toBe(PASSWORD);
  expect(map.shards[0].primary).toBe('postgres://app@db/shop?sslmode=require');
});

test.each([
  'postgres://app:123/secret@db/shop',
  'postgres://app:12?secret@db/shop',
  'postgres://app:secret#1@db/shop',
  'postgres://app:secret/shop',
  'mysql://app:secret@db/shop',
  'host=db password=secret',
])('refuses %s without repeating it', (url) => {
  const error = failure(() => withUrl(url));
  expect(error.message).toContain('shards.a.primary');
  expect(inspect(error)).not.toContain('secret');
});

test("a node takes its primary's password, unless it names another user", () => {
  const replicas = ['postgres://r1/shop', 'postgres://other@r2/shop'];
  const { shards } = parse(JSON.stringify({ shards: { a: { primary: 'postgres://app:pw@db/shop', replicas } } }));
  expect(shards[0].replicas).toMatchObject([
    { user: 'app', password: 'pw' },
    { user: 'other', password: undefined },
  ]);
});

test('a node may be an object, whose peer address goes into the map', () => {
  const parse = (peer) => {
    const replicas = [{ url: 'postgres://u:secret@two/db', peer, priority: 0 }];
    return parseConfig(JSON.stringify({ shards: { a: { primary: 'postgres://u@one/db', replicas } } }), 'f', {});
  };
  const { shards, map } = parse('10.0.0.3');
  expect(shards[0].replicas).toMatchObject([{ password: 'secret', peer: '10.0.0.3:5432', priority: 0 }]);
  expect(map.shards[0].peers).toEqual({ 'postgres://u@two/db': '10.0.0.3:5432' });
  expect(parse('[::1]:6000').shards[0].replicas[0].peer).toBe('[::1]:6000');
  for (const peer of ['', 'a b', 'h:0', 'postgres://h/db']) expect(() => parse(peer)).toThrow('replicas[0].peer');
});
