import type { Random } from '../scatter/random';
import type { Step } from '../writes/generate-write';

const DOMAINS = {
  a: ['1', '2', '3', '4', '5', '6', '7', '8', '9', null],
  b: ['x', 'X', 'y', 'z', "it's", 'é', '', 'a b', '"', null],
  c: ['1', '1.0', '2', '2.50', '2.5', '3', '4', '5', '6', null],
  gone: ['true', 'false', 'false'],
};
const COLUMNS = Object.keys(DOMAINS);
const TENANTS = 6;

interface Constraint {
  readonly sql: string;
  /** What ON CONFLICT may name it by. A deferrable one cannot be named. */
  readonly target?: string;
}

/** Makes a table with unique constraints that lack its shard key, and writes whose outcome no order of rows decides. */
export class CaseGenerator {
  readonly constraints: Constraint[];
  private values: unknown[] = [];
  private nextId = 1;
  private readonly isSerial: boolean;

  constructor(private readonly random: Random) {
    this.constraints = random.several(1, 3, (number) => this.constraint(`u${number}`));
    this.isSerial = random.chance(0.5);
  }

  /** The last constraint is left for a table that has rows. */
  get schema() {
    const id = `id ${this.isSerial ? 'serial' : 'int'} primary key`;
    const table = `create table t (k int not null, ${id}, a int, b text, c numeric, gone bool, n int default 0)`;
    return ['drop table if exists t', table, ...this.constraints.slice(0, -1).map(({ sql }) => sql)].join('; ');
  }

  steps(): Step[] {
    const { random } = this;
    const control = (text: string): Step => ({ kind: 'control', text });
    if (random.chance(0.1)) return [{ kind: 'ddl', text: this.constraints.at(-1).sql }];
    if (random.chance(0.7)) return random.chance(0.2) ? this.draw() : [this.write()];
    const body = random.several(1, 4, () =>
      random.one<Step[]>(
        () => [this.write()],
        () => this.draw(),
        () => [control('savepoint s'), this.write(), control('rollback to s')],
        () => [
          control('savepoint s'),
          this.write(),
          this.write(),
          control(random.pick(['release s', 'rollback to s'])),
        ],
        () => [control(`set constraints all ${random.pick(['deferred', 'immediate'])}`), this.write()],
      ),
    );
    const begin = random.pick(['begin', 'begin', 'begin isolation level repeatable read']);
    return [control(begin), ...body.flat(), control(random.chance(0.8) ? 'commit' : 'rollback')];
  }

  private constraint(name: string): Constraint {
    const { random } = this;
    const columns = random.shuffled(['a', 'b', 'c']).slice(0, random.between(1, 2));
    const nulls = random.chance(0.2) ? 'nulls not distinct' : '';
    if (random.chance(0.5)) {
      const timing = random.pick(['', '', '', 'deferrable', 'deferrable initially deferred']);
      const sql = `alter table t add constraint ${name} unique ${nulls} (${columns}) ${timing}`;
      return { sql, target: timing ? undefined : random.pick([`(${columns})`, `on constraint ${name}`]) };
    }
    const expressions = { a: '(a % 5)', b: 'lower(b)', c: 'round(c)' };
    const keys = columns.map((column) => (random.chance(0.5) ? expressions[column] : column));
    const where = random.pick(['', 'where not gone', 'where a > 2']);
    return { sql: `create unique index ${name} on t (${keys}) ${nulls} ${where}`, target: `(${keys}) ${where}` };
  }

  private write(): Step {
    const { random } = this;
    const rows = () => random.several(1, random.pick([1, 3]), () => `(${this.row().map((cell) => this.value(cell))})`);
    const set = () => {
      const columns = random.shuffled(COLUMNS).slice(0, random.between(1, 2));
      return columns.map((column) => `${column} = ${this.value(random.pick(DOMAINS[column]))}`);
    };
    const into = 'insert into t (k, id, a, b, c, gone)';
    const makers = {
      insert: () => `${into} values ${rows()} returning *`,
      upsert: () => `${into} values ${rows()} ${this.onConflict()} returning *`,
      'insert select': () =>
        `${into} select k + 1, id + ${this.nextId++ * 1000}, a + 1, b, c + 1, gone from t where ${this.condition()} order by id ${this.onConflict()}`,
      update: () => `update t set ${set()} where ${this.condition()}`,
      'key change': () => `update t set k = ${random.between(1, TENANTS)} where ${this.condition()}`,
      delete: () => `delete from t where ${this.condition()}`,
      read: () => `select * from t where ${this.condition()} order by id ${random.pick(['', 'for update'])}`,
    };
    const kind = random.pick([...Object.keys(makers), 'insert', 'upsert', 'copy']);
    if (kind === 'copy') {
      const lines = random.several(1, 3, () =>
        this.row()
          .map((cell) => cell ?? '\\N')
          .join('\t'),
      );
      return { kind, text: 'copy t (k, id, a, b, c, gone) from stdin', data: `${lines.join('\n')}\n` };
    }
    this.values = [];
    const text = makers[kind]();
    return { kind, text, values: this.values, ordered: true };
  }

  /** A pool draws ahead, so the sequence is set first: to new ids, or to ones that rows may have. */
  private draw(): Step[] {
    const { random } = this;
    if (!this.isSerial) return [this.write()];
    const first = random.chance(0.3) ? random.between(1, this.nextId) : this.nextId;
    this.values = [];
    const rows = random.several(1, random.pick([1, 3]), () => {
      const [k, , ...rest] = this.row();
      return `(${[k, ...rest].map((cell) => this.value(cell))})`;
    });
    const text = `insert into t (k, a, b, c, gone) values ${rows} ${random.chance(0.5) ? this.onConflict() : ''} returning *`;
    return [
      { kind: 'setval', text: `select setval('t_id_seq', ${first}, false)` },
      { kind: 'draw', text, values: this.values, ordered: true },
    ];
  }

  private onConflict() {
    const { random } = this;
    const target = random.pick(['(id)', ...this.constraints.flatMap((one) => one.target ?? [])]);
    const action = random.pick([
      'do nothing',
      'do update set n = t.n + 1',
      'do update set n = excluded.id where t.n < 2',
    ]);
    // Whether a server refuses a deferrable constraint here depends on the order in which it tries them.
    const mayNameAll = this.constraints.every((one) => one.target);
    return mayNameAll && random.chance(0.3) ? 'on conflict do nothing' : `on conflict ${target} ${action}`;
  }

  private row() {
    const { random } = this;
    const id = random.chance(0.15) ? this.someId() : this.nextId++;
    return [String(random.between(1, TENANTS)), String(id), ...COLUMNS.map((column) => random.pick(DOMAINS[column]))];
  }

  private condition() {
    const { random } = this;
    const column = random.pick(['a', 'b', 'c']);
    return random.one(
      () => `id = ${this.value(String(this.someId()))}`,
      () => `id in (${random.several(2, 4, () => this.someId())})`,
      () => `k = ${random.between(1, TENANTS)}`,
      () => `${column} = ${this.value(random.pick(DOMAINS[column]))}`,
    );
  }

  private someId = () => this.random.between(1, this.nextId);

  private value(text: string | null) {
    if (this.random.chance(0.5)) return `$${this.values.push(text)}`;
    return text === null ? 'null' : `'${text.replaceAll("'", "''")}'`;
  }
}
