import type { Random } from '../scatter/random';
import { SEEDED_IDS, TENANTS } from './dataset';

export interface Step {
  readonly kind: string;
  readonly text: string;
  readonly values?: unknown[];
  /** For COPY FROM. */
  readonly data?: string;
  /** Its rows must come back in one server's order. */
  readonly ordered?: boolean;
}

const NAMES = ['n0', 'n1', 'n2', 'n3', '', "it's", 'é\\"', 'a,b', 'NULL', '{x}'];

/** Makes writes whose outcome does not depend on the order in which a server visits rows. */
export class WriteGenerator {
  private values: unknown[] = [];
  private nextId = 100;

  constructor(private readonly random: Random) {}

  /** One statement, or a transaction. */
  steps(): Step[] {
    const { random } = this;
    if (random.chance(0.75)) return [this.write()];
    const control = (text: string): Step => ({ kind: 'control', text });
    const failure = () =>
      random.one(
        () => control('select 1 / 0'),
        () => control('update o set amt = 9000 where id > 20'),
      );
    const read = () => control('select count(*), sum(amt) from o');
    const body = random.several(1, 3, () =>
      random.one<Step[]>(
        () => [this.write()],
        () => [this.write(), read()],
        () => [control('savepoint s'), this.write(), control(random.pick(['release s', 'rollback to s']))],
        () => [control('savepoint s'), this.write(), failure(), this.write(), control('rollback to s'), read()],
      ),
    );
    const begin = random.pick(['begin', 'begin', 'begin isolation level repeatable read']);
    const end = random.chance(0.1)
      ? [failure(), control('commit')]
      : [control(random.chance(0.85) ? 'commit' : 'rollback')];
    return [control(begin), ...body.flat(), ...end];
  }

  private write(): Step {
    const makers: Record<string, () => string> = {
      values: () => this.insertValues(),
      unnest: () => this.insertUnnest(),
      select: () => this.insertSelect(),
      update: () => this.update(),
      'update from': () => this.updateFrom(),
      'key change': () => this.keyChange(),
      delete: () => this.delete(),
      merge: () => this.merge(),
      cte: () => this.cte(),
      unsharded: () => this.unsharded(),
    };
    const kind = this.random.pick([...Object.keys(makers), 'copy']);
    if (kind === 'copy') return this.copy();
    this.values = [];
    const text = makers[kind]();
    return { kind, text, values: this.values, ordered: kind === 'values' || kind === 'unnest' };
  }

  private insertValues() {
    const { random } = this;
    const table = this.table();
    const columns = random.shuffled(['tenant', 'id', ...['amt', 'name'].filter(() => random.chance(0.7))]);
    const rows = random.several(1, 5, () => {
      const { tenant, id } = this.identity();
      const cells = {
        tenant: () =>
          random.one(
            () => this.value(tenant),
            () => this.value(tenant),
            () => `${tenant - 1} + 1`,
            () => `'${tenant}'`,
            () => `${tenant}.4`,
          ),
        id: () => this.value(id),
        amt: () =>
          random.one(
            () => this.amount(),
            () => this.amount(),
            () => 'default',
            () => this.scalar(),
          ),
        name: () =>
          random.one(
            () => this.name(),
            () => 'default',
            () => `upper(${this.name()})`,
          ),
      };
      return `(${columns.map((column) => cells[column]())})`;
    });
    return `insert into ${table} as t (${columns}) values ${rows} ${this.conflict(table)} ${this.returning()}`;
  }

  private insertUnnest() {
    const { random } = this;
    const table = this.table();
    const rows = random.several(0, 6, () => ({ ...this.identity(), name: random.pick([...NAMES, null]) }));
    const arrays = Object.entries({ tenant: 'int', id: 'int', name: 'text' }).map(
      ([column, type]) => `$${this.values.push(rows.map((row) => row[column]))}::${type}[]`,
    );
    return `insert into ${table} as t (tenant, id, name) select * from unnest(${arrays}) ${this.conflict(table)} ${this.returning()}`;
  }

  private insertSelect() {
    const { random } = this;
    const table = this.table();
    const id = random.chance(0.3) ? 't.id' : `t.id + ${this.nextId++ * 1000}`;
    const into = `insert into ${table} as t (tenant, id, amt, name)`;
    const tail = () => `${random.pick(['', 'on conflict do nothing'])} ${this.returning()}`;
    return random.one(
      () =>
        `${into} select t.tenant, ${id}, ${this.expression()}, ${this.name()} from ${this.keyed()} t where ${this.condition()} ${tail()}`,
      () =>
        `${into} select t.tenant + 1, ${id}, t.amt, t.name from ${this.keyed()} t where ${this.condition()} ${tail()}`,
      () =>
        `${into} select t.tenant, ${id}, i.amt, t.name from o t join item i using (tenant, id) where ${this.condition()} ${tail()}`,
      () =>
        `${into} select tenant, ${this.nextId++}, sum(amt), min(name) from o t where ${this.condition()} group by tenant ${tail()}`,
      () =>
        `${into} select t.tenant, ${id}, t.amt, null from o t order by t.id desc, t.tenant limit ${this.value(3)} ${tail()}`,
      () => `${into} select tenant, ${this.nextId++}, amt, name from report ${tail()}`,
      () => `insert into tag as t select name, count(*) from o t where name is not null and ${this.condition()} group by name
        on conflict (name) do update set amt = t.amt + excluded.amt returning *`,
    );
  }

  private update() {
    return `update ${this.table()} t set ${this.assignments()} where ${this.condition()} ${this.returning()}`;
  }

  private updateFrom() {
    const [source, on] = this.source();
    const set = this.random.pick(['amt = s.amt', 'amt = t.amt + s.amt, name = s.name']);
    const returning = this.random.pick(['', 'returning t.id, s.amt']);
    return `update ${this.table()} t set ${set} from ${source} where ${on} and ${this.condition()} ${returning}`;
  }

  private keyChange() {
    const { random } = this;
    if (random.chance(0.15))
      return `update tag set name = name || ${this.value(`-${this.nextId++}`)} where amt > 1 returning *`;
    const key = random.one(
      () => this.tenant(),
      () => `t.tenant + ${this.nextId++}`,
      () => 't.tenant',
      () => `t.id % 3`,
      () => '(select min(tenant) from item)',
    );
    const more = random.chance(0.5) ? `, ${this.assignments()}` : '';
    return `update ${this.table()} t set tenant = ${key}${more} where ${this.condition()} ${this.returning()}`;
  }

  private delete() {
    const [source, on] = this.random.chance(0.4) ? this.source() : [];
    const where = `${source ? `using ${source} where ${on} and` : 'where'} ${this.condition()} and t.id % 2 = 1`;
    return `delete from ${this.table()} t ${where} ${this.returning()}`;
  }

  private merge() {
    const { random } = this;
    const row = () => (({ tenant, id }) => `(${tenant}, ${id}, ${random.between(0, 9)})`)(this.identity());
    const source = random.one(
      () => 'item s',
      () => `(values ${random.several(1, 3, row)}) s (tenant, id, amt)`,
      () => `(select tenant + 1 as tenant, id + 1 as id, amt from item where amt < ${this.value(5)}) s`,
      () => '(select tenant, tenant + 8 as id, amt from report) s',
    );
    const set = () =>
      random.one(
        () => 'amt = t.amt + s.amt',
        () => `amt = default, name = ${this.name()}`,
        () => `amt = ${this.scalar()}`,
      );
    const insert = () =>
      random.pick([
        'insert (tenant, id, amt) values (s.tenant, s.id, s.amt)',
        'insert (id, tenant, name) values (id + 500000, tenant + 2, default)',
      ]);
    const clauses = [
      ...(random.chance(0.3) ? ['when matched and s.amt > 3 then delete'] : []),
      `when matched then ${random.chance(0.7) ? `update set ${set()}` : 'do nothing'}`,
      ...(random.chance(0.2) ? [`when not matched and amt < 2 then ${random.pick([insert(), 'do nothing'])}`] : []),
      ...(random.chance(0.6) ? [`when not matched then ${insert()}`] : []),
    ];
    const on = random.pick([
      't.tenant = s.tenant and t.id = s.id',
      't.tenant = s.tenant and t.id = s.id',
      't.id = s.id',
    ]);
    const narrowing = random.chance(0.2) ? `and t.tenant = ${this.tenant()}` : '';
    return `merge into ${random.pick(['o', 'ticket'])} t using ${source} on ${on} ${narrowing} ${clauses.join(' ')}`;
  }

  private cte() {
    const { random } = this;
    const write = random.one(
      () => `delete from o t where ${this.condition()} and t.id % 3 = 0 returning *`,
      () => `update o t set ${this.assignments()} where ${this.condition()} returning *`,
      () => `update o t set tenant = t.tenant + ${this.nextId++} where ${this.condition()} returning *`,
      () =>
        `insert into o (tenant, id) values ${random.several(1, 2, () => `(${this.tenant()}, ${this.nextId++})`)} returning *`,
    );
    return `with w as (${write}) ${random.one(
      () => 'select tenant, id, amt from w',
      () => 'select count(*), sum(amt) from w',
      () => 'select 1',
      () => `select tenant, id, amt from w union all select tenant, id, amt from o where id < ${this.value(9)}`,
      () => 'select w.id, w.amt, o.amt, (select sum(amt) from o) from w left join o using (tenant, id)',
      () =>
        `insert into ${random.pick(['item', 'ticket'])} (tenant, id, name) select tenant, id + ${this.nextId++ * 1000}, name from w`,
      () => 'update item t set name = w.name from w where w.tenant = t.tenant and w.id = t.id',
      () => 'delete from item t where (tenant, id) in (select tenant, id from w) returning id',
    )}`;
  }

  private unsharded() {
    const { random } = this;
    const id = () => this.value(random.between(1, 6));
    return random.one(
      () =>
        `insert into plan values (${id()}, ${this.name()}), (${this.nextId++}, 'x') on conflict (id) do update set name = excluded.name returning *`,
      () => `insert into plan select ${this.nextId++} * 1000 + tenant, min(name), count(*) from o group by tenant`,
      () =>
        `update plan set price = price - ${this.value(random.between(0, 2))}, name = ${this.name()} where id >= ${id()} returning *`,
      () => `update plan set price = ${this.scalar()} where id = ${id()}`,
      () => 'update plan p set price = (select count(*) from o where o.plan = p.id) returning *',
      () => 'update report r set amt = (select sum(amt) from item i where i.id % 5 = r.tenant)',
      () => `update plan set id = ${this.nextId++} where id = ${id()}`,
      () => `delete from plan where id = ${id()} returning name`,
      () => 'delete from plan p where not exists (select from o where o.plan = p.id)',
      () =>
        'insert into report select tenant, sum(amt) from o group by 1 on conflict (tenant) do update set amt = excluded.amt',
      () =>
        'update report r set amt = s.amt from (select tenant, max(amt) amt from item group by 1) s where s.tenant = r.tenant returning r.*',
      () => `delete from report where tenant in (select tenant from o t where ${this.condition()})`,
    );
  }

  private copy(): Step {
    const { random } = this;
    const name = () => random.pick(['', '""', 'n1', '"a,""\n"', 'é']);
    if (random.chance(0.2))
      return { kind: 'copy', text: 'copy plan (id, name) from stdin csv', data: `${this.nextId++},${name()}\n` };
    const rows = random.several(0, 6, () => this.identity()).map(({ tenant, id }) => `${id},${name()},${tenant}\n`);
    return { kind: 'copy', text: `copy ${this.table()} (id, name, tenant) from stdin csv`, data: rows.join('') };
  }

  /** Something called `s` with `amt` and `name`, and a condition under which a row of `t` meets at most one of its. */
  private source() {
    return this.random.pick([
      ['item s', 's.tenant = t.tenant and s.id = t.id'],
      ['(select id, name, price as amt from plan) s', 's.id = t.id % 5'],
      ['report s', 's.tenant = t.tenant'],
      ['tag s', 's.name = t.name'],
      ['(select tenant, count(*) amt, max(name) as name from o group by tenant) s', 's.tenant = t.tenant'],
      ['(select name, count(*) amt from o group by name) s', 's.name = t.name'],
      [
        '(item i join plan p on p.id = i.amt) s (tenant, id, amt, item_name, plan)',
        's.tenant = t.tenant and s.id = t.id',
      ],
      ['(report r join tag g using (name)) s (name, tenant, amt, tag_amt)', 's.tenant = t.tenant'],
      ['only report s (tenant) tablesample system (100)', 's.tenant = t.tenant'],
      [
        `rows from (unnest(array[1, 2, 5]), generate_series(7, 9), unnest(array['x'])) s (tenant, amt, name)`,
        's.tenant = t.tenant',
      ],
      [`(values (1, 7, 'x'), (2, 8, 'y'), (5, 9, 'z')) s (tenant, amt, name)`, 's.tenant = t.tenant'],
    ]);
  }

  private condition(): string {
    const { random } = this;
    const not = () => random.pick(['', 'not']);
    const plain = (): string =>
      random.one(
        () => `t.tenant = ${this.tenant()}`,
        () => `t.tenant in (${this.tenant()}, ${this.tenant()})`,
        () => `t.tenant = any($${this.values.push(random.several(0, 3, () => random.between(0, TENANTS)))})`,
        () => `t.id ${random.pick(['=', '<', '>'])} ${this.value(random.between(1, SEEDED_IDS))}`,
        () => `t.name = ${this.name()}`,
        () => `t.amt is ${not()} null`,
      );
    return random.one(
      plain,
      plain,
      () => `(${plain()} ${random.pick(['and', 'or', 'and not'])} ${plain()})`,
      () =>
        random.one(
          () => `t.amt > ${this.scalar()}`,
          () =>
            `t.name ${not()} in (select name from ${random.pick(['tag', 'item', 'report'])} where amt > ${this.value(1)})`,
          () => `t.tenant ${not()} in (select tenant from item where amt > 3)`,
          () => `t.id in (select i.id from o join item i on i.amt = o.plan where o.tenant = ${this.tenant()})`,
          () => `t.id in (select b from (item join tag using (name)) j (a, x, b) where x > ${this.value(2)})`,
          () => `(t.tenant, t.id) in (select tenant, id from o order by id, tenant limit 4)`,
          () => `${not()} exists (select from item i where i.tenant = t.tenant and i.id = t.id)`,
          () => `${not()} exists (select from item i where i.id = t.id + 1 and i.amt > ${this.value(1)})`,
          () => 't.amt >= (select min(i.amt) from item i where i.name = t.name)',
          () => `${not()} exists (select from report r where r.tenant = t.tenant)`,
          () => `${not()} exists (select from tag where amt = ${this.value(random.between(0, 6))})`,
        ),
    );
  }

  private assignments() {
    return this.random.one(
      () => `amt = ${this.expression()}`,
      () => `amt = ${this.expression()}, name = ${this.name()}`,
      () => 'amt = default',
      () => `(amt, name) = (${this.amount()}, t.name || '!')`,
    );
  }

  private expression() {
    return this.random.one(
      () => this.amount(),
      () => `t.amt + ${this.value(this.random.between(1, 9))}`,
      () => 't.amt / 3 + t.tenant',
      () => this.scalar(),
      () => '(select count(*) from item i where i.tenant = t.tenant)',
      () => `(select count(*) + ${this.value(1)} from o other where other.id < t.id and other.id < 30)`,
    );
  }

  private scalar() {
    return this.random.one(
      () => '(select avg(amt) from o)',
      () => `(select count(*) from item where tenant = ${this.tenant()})`,
      () => '(select max(price) from plan)',
      () => '(select min(amt) from report)',
    );
  }

  private conflict(table: string) {
    if (table === 'ticket') return '';
    return this.random.pick([
      '',
      'on conflict do nothing',
      'on conflict (tenant, id) do update set amt = t.amt + excluded.amt, name = excluded.name',
      'on conflict (tenant, id) do update set amt = 0 where t.amt > 3',
    ]);
  }

  private returning() {
    return this.random.pick(['', 'returning t.id', 'returning t.tenant, t.amt * 2 as more, t.name']);
  }

  /** Mostly of a new row. */
  private identity() {
    const { random } = this;
    if (random.chance(0.88)) return { tenant: random.between(0, TENANTS), id: this.nextId++ };
    const id = random.between(1, SEEDED_IDS);
    return { tenant: id % TENANTS, id };
  }

  private table = () => this.random.pick(['o', 'o', 'item', 'ticket']);
  private keyed = () => this.random.pick(['o', 'item']);
  private tenant = () => this.value(this.random.between(0, TENANTS));
  private name = () => this.value(this.random.chance(0.03) ? 'far too long' : this.random.pick([...NAMES, null]));
  private amount = () => this.value(this.random.chance(0.03) ? 9000 : this.random.between(0, 40));

  /** As a parameter or as a literal. */
  private value(value: number | string | null) {
    if (this.random.chance(0.5)) return `$${this.values.push(value)}`;
    return typeof value === 'string' ? `'${value.replaceAll("'", "''")}'` : String(value);
  }
}
