import { parseConfig } from '../src/config/config';
import { fieldsOf } from '../src/plan/choice';
import { choosePlacements } from '../src/plan/choose-placements';
import { configText } from '../src/plan/config-text';
import { findTenant } from '../src/plan/find-tenant';
import { judgeKey } from '../src/plan/judge-key';
import { namedColumns } from '../src/plan/named-columns';
import { sampleOf } from '../src/plan/sample';

const GB = 1024 ** 3;

/**
 * Each table is `id` and then its columns. `a_id?` is nullable, `a_id>a` has a foreign key to `a.id`, and a `!` at the
 * end makes that cascade.
 */
function modelOf(definitions: Record<string, string>, more = {}, moreLinks = []) {
  const links = [...moreLinks];
  const tables = Object.entries(definitions).map(([label, text]) => {
    const columns = `id ${text}`.match(/\S+/g).map((word) => {
      const [, name, nullable, parent, cascades] = /^(\w+)(\?)?(?:>(\w+)(!)?)?$/.exec(word);
      const [isNullable, onDelete] = [Boolean(nullable), cascades ? 'cascade' : 'no action'];
      const ends = { child: label, parent, columns: [name], parentColumns: ['id'] };
      if (parent) links.push({ name: `${label}_${name}_fkey`, ...ends, isNullable, onDelete, canPlace: true });
      return { name, isNullable, keyType: 'integer' };
    });
    const facts = { uniqueKeys: [['id']], members: [], bytes: 8192, writesPerSecond: 0, reads: [], writes: [] };
    return { schema: 'public', name: label, label, columns, ...facts, ...more[label] };
  });
  return { tables: new Map(tables.map((table) => [table.label, table])), links };
}

/** The first table is the tenant table. `found` is how many of 100 sampled values are tenants. */
function placements(model, { canCross = true, values = 100, found = values } = {}) {
  const tenant = findTenant(model, [...model.tables.keys()][0]);
  const sampled = namedColumns(model, tenant).map((column) => ({ ...column, values, found }));
  const choices = choosePlacements(model, tenant, { sampled, canCross });
  return Object.fromEntries([...choices].map(([label, choice]) => [label, fieldsOf(choice) ?? 'home']));
}

const REFERENCE = { reference: true };

describe('tables that belong to a tenant', () => {
  test('get their tenant column, or else a parent, through any number of levels', () => {
    const model = modelOf({ org: '', doc: 'org_id>org', page: 'doc_id>doc', word: 'page_id>page', tag: 'org_id?>org' });
    expect(placements(model)).toEqual({
      org: { key: 'id' },
      doc: { key: 'org_id' },
      page: { parent: 'doc' },
      word: { parent: 'page' },
      tag: { key: 'org_id', nulls: 'home' },
    });
  });

  test('get the key that a composite foreign key carries', () => {
    const ends = { child: 'line', parent: 'doc', columns: ['doc', 'owner'], parentColumns: ['id', 'org_id'] };
    const model = modelOf({ org: '', doc: 'org_id>org', line: 'doc owner' }, {}, [{ name: 'k', ...ends }]);
    expect(placements(model).line).toEqual({ key: 'owner' });
  });

  test('prefer the column that is named for the tenant, and then one that cascades', () => {
    const model = modelOf({ org: '', a: 'partner>org! org_id>org', b: 'seller>org buyer>org!', c: 'x?>org! y>org' });
    expect(placements(model)).toMatchObject({ a: { key: 'org_id' }, b: { key: 'buyer' }, c: { key: 'y' } });
  });

  test('prefer a required parent to an optional mention of a tenant', () => {
    const model = modelOf({ person: '', list: 'owner>person', task: 'assignee?>person list_id>list' });
    expect(placements(model).task).toEqual({ parent: 'list' });
  });

  test('prefer a cascading parent that is further away, and say which of two keys leads there', () => {
    const model = modelOf({
      org: '',
      label: 'org_id>org',
      doc: 'org_id>org',
      page: 'doc_id>doc!',
      mark: 'label_id>label page_id>page!',
      link: 'target>page source>page!',
    });
    expect(placements(model)).toMatchObject({
      mark: { parent: 'page' },
      link: { parent: 'page', via: 'link_source_fkey' },
    });
  });

  test('never get themselves, or a circle, as parents', () => {
    const model = modelOf({ org: 'boss?>org', doc: 'org_id>org', a: 'up>a! b_id>b! doc_id>doc', b: 'a_id>a!' });
    expect(placements(model)).toMatchObject({ org: { key: 'id' }, a: { parent: 'doc' }, b: { parent: 'a' } });
  });

  test('are placed by their parent if their tenant column cannot be a key', () => {
    const model = modelOf({ org: '', doc: 'org_id>org' });
    model.tables.get('doc').columns[1].keyType = undefined;
    expect(placements(model).doc).toEqual({ parent: 'org' });
  });

  test('stay home if their rows cannot move, or if no foreign key can place them', () => {
    const model = modelOf(
      { org: '', doc: 'org_id>org', log: 'org_id>org', page: 'doc_id>doc' },
      { log: { obstacle: 'x' } },
    );
    model.links.find(({ child }) => child === 'page').canPlace = false;
    expect(placements(model)).toMatchObject({ log: 'home', page: 'home' });
  });
});

describe('a column without a foreign key', () => {
  const model = modelOf({
    companies: '',
    a: 'companyId',
    b: 'COMPANY_ID?',
    c: 'comp_id',
    d: 'tenant_id',
    e: 'user_id',
  });

  test('is a tenant column by its name and values', () => {
    expect(placements(model)).toMatchObject({
      a: { key: 'companyId' },
      b: { key: 'COMPANY_ID', nulls: 'home' },
      c: { key: 'comp_id' },
      d: { key: 'tenant_id' },
      e: 'home',
    });
  });

  test('needs the exact name if it has no values, and is passed over if they are no tenants', () => {
    expect(placements(model, { values: 0 })).toMatchObject({ a: { key: 'companyId' }, c: 'home' });
    expect(placements(model, { found: 3 })).toMatchObject({ a: 'home', c: 'home' });
  });

  test('may have the name that the foreign keys use', () => {
    expect(placements(modelOf({ org: '', a: 'space>org', b: 'space>org', c: 'space' })).c).toEqual({ key: 'space' });
  });
});

describe('tables that tenants share', () => {
  const SHOP = { org: 'plan_id>plan', plan: 'currency_id>currency', currency: '', rate: 'currency_id>currency' };

  test('are copied, with all that they point to', () => {
    expect(placements(modelOf(SHOP))).toMatchObject({ plan: REFERENCE, currency: REFERENCE, rate: 'home' });
  });

  test.each([{ bytes: GB }, { writesPerSecond: 50 }])('stay home with %j, unless no key may cross', (facts) => {
    const model = modelOf(SHOP, { plan: facts });
    expect(placements(model)).toMatchObject({ plan: 'home', currency: 'home' });
    expect(placements(model, { canCross: false })).toMatchObject({ plan: REFERENCE, currency: REFERENCE });
  });

  test("stay home if a home table's trigger writes them", () => {
    expect(placements(modelOf(SHOP, { rate: { writes: ['plan'] } })).plan).toBe('home');
  });

  test('are copied whatever their size if row security or a trigger needs that', () => {
    const more = { org: { hasRowSecurity: true, reads: ['rate'] }, plan: { bytes: GB }, rate: { bytes: GB } };
    expect(placements(modelOf(SHOP, more))).toMatchObject({ plan: REFERENCE, rate: REFERENCE });
  });

  test.each(['current_team_id?>team', 'avatar?>file'])('include users with %s', (column) => {
    const model = modelOf({ team: '', file: 'team_id>team', member: 'team_id>team user_id>users', users: column });
    expect(placements(model).users).toEqual(REFERENCE);
  });

  test("include the tenant's owner, although it points back", () => {
    expect(placements(modelOf({ site: 'org_id>org', org: 'main?>site' })).org).toEqual(REFERENCE);
  });

  test('keep a table at home if its only foreign key would cross, and none may', () => {
    const model = modelOf({ org: '', event: 'org_id blob_id>blob', blob: '' }, { blob: { obstacle: 'x' } });
    expect(placements(model).event).toEqual({ key: 'org_id' });
    expect(placements(model, { canCross: false }).event).toBe('home');
  });
});

describe('a foreign key by id', () => {
  const [owned, open] = [false, true].map((mayLackTenant) => ({ kind: 'key', key: 'k', mayLackTenant }));
  const crosses = (child, parent, differing, canCross = true) =>
    judgeKey(child, parent, { rows: 10, differing, isSample: false }, canCross).isCrossing;

  test('crosses if any row points to another tenant', () => {
    expect([crosses(owned, owned, 0), crosses(owned, owned, 1), crosses(owned, owned, 1, false)]).toEqual([
      false,
      true,
      true,
    ]);
  });

  test('crosses into a table with rows that have no tenant, where keys may cross', () => {
    expect([crosses(owned, open, 0), crosses(owned, open, 0, false)]).toEqual([true, false]);
  });

  test('crosses from a table whose parent is optional', () => {
    expect([crosses({ ...open, kind: 'parent' }, owned, 0), crosses(open, owned, 0)]).toEqual([true, false]);
  });
});

test('a sample is as large for any large table', () => {
  const read = [GB, 1024 * GB].map((heapBytes) => sampleOf({ heapBytes }).share * heapBytes);
  expect(read).toEqual([8 * 1024 ** 2, 8 * 1024 ** 2]);
  expect(sampleOf({ heapBytes: 8192 })).toEqual({ sql: '', share: 1 });
});

test('no name can end a comment or a string of the config', () => {
  const name = 'x\n"y": {\r\u2028*/ \\';
  const tables = [
    { table: 'a', placed: 'key', config: { key: name, crossing: [name] }, reason: name },
    { table: name, placed: 'home', reason: name },
  ];
  const foreignKeys = [{ table: 'a', columns: [name], references: name, kind: 'crossing', reason: name }];
  const text = configText(
    {
      tenant: { table: name },
      shard: 'a',
      tables,
      foreignKeys,
      routersOnly: { kinds: [], reason: name },
      warnings: [name],
    },
    'postgres://h/d',
  );
  expect(parseConfig(text, 'plan', {}).map.tables).toEqual([
    { schema: 'public', name: 'a', placement: { kind: 'sharded', key: name, distribution: 'hash' }, crossing: [name] },
  ]);
});
