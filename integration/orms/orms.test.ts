import { driverFor, Pool } from '@pgyard/router';
import { waitFor } from '@pgyard/sandbox';
import { and, eq, sql as drizzleSql } from 'drizzle-orm';
import { migrate as migrateDrizzle } from 'drizzle-orm/node-postgres/migrator';
import { integer, pgTable, text } from 'drizzle-orm/pg-core';
import { Migrator, sql as kyselySql } from 'kysely';
import { join } from 'node:path';
import pg from 'pg';
import { DataTypes, type Sequelize } from 'sequelize';
import { EntitySchema } from 'typeorm';
import * as drizzle from '../../examples/drizzle';
import * as kysely from '../../examples/kysely';
import { adapterFor } from '../../examples/prisma';
import * as sequelize from '../../examples/sequelize';
import * as typeorm from '../../examples/typeorm';
import { MODES, NODE, useYard, withReplayPaused } from '../support/yard';

type Key = { tenant: number; id: number };
type Row = Key & { name: string };

/** The same few operations on the table `o`, in each library's own words. */
interface Store {
  create(rows: Row[]): PromiseLike<unknown>;
  read(key: Key): PromiseLike<{ name: string; node: string }[]>;
  /** The second and third of all tenants' rows with this name. */
  page(name: string): PromiseLike<Key[]>;
  rename(key: Key, name: string): PromiseLike<unknown>;
  remove(key: Key): PromiseLike<unknown>;
}
interface Library extends Store {
  transaction(work: (store: Store) => Promise<void>): Promise<unknown>;
  /** Makes the table with the library's own schema tool, which leaves one that is already there. */
  migrate?(): Promise<unknown>;
  close?(): Promise<unknown>;
}

function modelOf(db: Sequelize) {
  const part = () => ({ type: DataTypes.INTEGER, primaryKey: true });
  return db.define('o', { tenant: part(), id: part(), name: DataTypes.TEXT }, { tableName: 'o', timestamps: false });
}

const LIBRARIES: Record<string, (pool: Pool) => Promise<Library>> = {
  async Drizzle(pool) {
    const o = pgTable('o', { tenant: integer(), id: integer(), name: text() });
    const is = (key) => and(eq(o.tenant, key.tenant), eq(o.id, key.id));
    const on = (db): Store => ({
      create: (rows) => db.insert(o).values(rows),
      read: (key) =>
        db
          .select({ name: o.name, node: drizzleSql.raw(NODE).mapWith(String) })
          .from(o)
          .where(is(key)),
      page: (name) =>
        db.select({ tenant: o.tenant, id: o.id }).from(o).where(eq(o.name, name)).orderBy(o.id).limit(2).offset(1),
      rename: (key, name) => db.update(o).set({ name }).where(is(key)),
      remove: (key) => db.delete(o).where(is(key)),
    });
    const db = drizzle.connect(pool);
    const migrate = () => migrateDrizzle(db, { migrationsFolder: join(__dirname, 'drizzle-migrations') });
    return { ...on(db), migrate, transaction: (work) => db.transaction((tx) => work(on(tx))) };
  },

  async Kysely(pool) {
    const is = (key) => (eb) => eb.and(key);
    const on = (db): Store => ({
      create: (rows) => db.insertInto('o').values(rows).execute(),
      read: (key) =>
        db
          .selectFrom('o')
          .select(['name', kyselySql.raw(NODE).as('node')])
          .where(is(key))
          .execute(),
      page: (name) =>
        db.selectFrom('o').select(['tenant', 'id']).where('name', '=', name).orderBy('id').limit(2).offset(1).execute(),
      rename: (key, name) => db.updateTable('o').set({ name }).where(is(key)).execute(),
      remove: (key) => db.deleteFrom('o').where(is(key)).execute(),
    });
    const db = kysely.connect(pool);
    const up = ({ schema }) =>
      schema
        .createTable('o')
        .addColumn('tenant', 'integer')
        .addColumn('id', 'integer')
        .addColumn('name', 'text')
        .addPrimaryKeyConstraint('o_key', ['tenant', 'id'])
        .execute();
    const migrator = new Migrator({ db, provider: { getMigrations: async () => ({ first: { up } }) } });
    return {
      migrate: () => migrator.migrateToLatest().then(({ error }) => error && Promise.reject(error)),
      ...on(db),
      transaction: (work) => db.transaction().execute((tx) => work(on(tx))),
      close: () => db.destroy(),
    };
  },

  async TypeORM(pool) {
    const O = new EntitySchema<Row & { node: string }>({
      name: 'o',
      columns: {
        tenant: { type: 'int', primary: true },
        id: { type: 'int', primary: true },
        name: { type: 'text' },
        node: { type: 'text', virtualProperty: true, query: () => `select ${NODE}` },
      },
    });
    const on = (manager): Store => ({
      create: (rows) => manager.save(O, structuredClone(rows)),
      read: (key) => manager.findBy(O, key),
      page: (name) => manager.find(O, { where: { name }, order: { id: 'ASC' }, skip: 1, take: 2 }),
      rename: (key, name) => manager.update(O, key, { name }),
      remove: (key) => manager.delete(O, key),
    });
    const db = await typeorm.connect(pool, [O]);
    return {
      ...on(db.manager),
      migrate: () => db.synchronize(),
      transaction: (work) => db.transaction((tx) => work(on(tx))),
      close: () => db.destroy(),
    };
  },

  async Sequelize(pool) {
    const db = sequelize.connect(pool);
    const O = modelOf(db);
    const on = (transaction?) =>
      ({
        create: (rows) => O.bulkCreate(rows, { transaction }),
        read: (where) => O.findAll({ where, attributes: ['name', [db.literal(NODE), 'node']], raw: true, transaction }),
        page: (name) => O.findAll({ where: { name }, order: ['id'], offset: 1, limit: 2, raw: true, transaction }),
        rename: (where, name) => O.update({ name }, { where, transaction }),
        remove: (where) => O.destroy({ where, transaction }),
      }) as unknown as Store;
    return {
      ...on(),
      migrate: () => db.sync(),
      transaction: (work) => db.transaction((tx) => work(on(tx))),
      close: () => db.close(),
    };
  },

  // Prisma's generator downloads an engine, so its adapter is called here as the generated client would call it.
  async Prisma(pool) {
    const statement = (sql, ...args) => ({
      sql,
      args,
      argTypes: args.map((arg) => ({ scalarType: typeof arg === 'number' ? 'int' : 'string', arity: 'scalar' })),
    });
    const on = (db): Store => {
      const run = (sql, ...args) => db.executeRaw(statement(sql, ...args));
      const select = async (sql, ...args) => {
        const { columnNames, rows } = await db.queryRaw(statement(sql, ...args));
        return rows.map((row) => Object.fromEntries(columnNames.map((name, at) => [name, row[at]])));
      };
      const is = `WHERE ("public"."o"."tenant" = $1 AND "public"."o"."id" = $2 AND 1=1)`;
      return {
        create(rows) {
          const tuples = rows.map((_, at) => `($${at * 3 + 1},$${at * 3 + 2},$${at * 3 + 3})`);
          const args = rows.flatMap(({ tenant, id, name }) => [tenant, id, name]);
          return run(`INSERT INTO "public"."o" ("tenant","id","name") VALUES ${tuples}`, ...args);
        },
        read: ({ tenant, id }) =>
          select(
            `SELECT "public"."o"."name", ${NODE} AS node FROM "public"."o" ${is} LIMIT $3 OFFSET $4`,
            tenant,
            id,
            1,
            0,
          ),
        page: (name) =>
          select(
            `SELECT "public"."o"."tenant", "public"."o"."id" FROM "public"."o" WHERE "public"."o"."name" = $1 ORDER BY "public"."o"."id" ASC LIMIT $2 OFFSET $3`,
            name,
            2,
            1,
          ),
        rename: ({ tenant, id }, name) => run(`UPDATE "public"."o" SET "name" = $3 ${is}`, tenant, id, name),
        remove: ({ tenant, id }) => run(`DELETE FROM "public"."o" ${is}`, tenant, id),
      };
    };
    const db = await adapterFor(pool).connect();
    async function transaction(work) {
      const tx = await db.startTransaction('READ COMMITTED');
      const end = async (how) => (await tx.executeRaw(statement(how) as never), tx[how]());
      await work(on(tx)).then(
        () => end('commit'),
        (error) => end('rollback').then(() => Promise.reject(error)),
      );
    }
    return { ...on(db), transaction, close: () => db.dispose() };
  },
};

describe.each(MODES)('with %s', (mode) => {
  let db: Library | undefined;
  afterEach(async () => void (await db?.close?.(), (db = undefined)));
  const yard = useYard(mode);
  const keyOf = (tenant = yard.tenant) => ({ tenant, id: yard.nextId++ });
  const replica = () => yard.replicas[0].name;

  /** Each primary that holds the row, with its name there. */
  async function holders({ id }: Key) {
    const found: string[] = [];
    for (const { primary } of yard.cluster.shards) {
      const { rows } = await primary.query('select name from o where id = $1', [id]);
      found.push(...rows.map(({ name }) => `${primary.name}: ${name}`));
    }
    return found;
  }

  describe.each(Object.keys(LIBRARIES))('%s', (library) => {
    test('writes rows to their owners and reads them from replicas', async () => {
      db = await LIBRARIES[library](yard.pool());
      const keys = [keyOf(), keyOf(yard.homeTenant), keyOf()];
      const [mine, atHome] = keys;
      await db.create(keys.map((key) => ({ ...key, name: library })));
      expect(await holders(mine)).toEqual([`${yard.primary.name}: ${library}`]);
      expect(await holders(atHome)).toEqual([`a: ${library}`]);
      expect(await db.page(library)).toMatchObject(keys.slice(1));
      await db.rename(mine, 'new');
      await yard.cluster.caughtUp();
      expect(await db.read(mine)).toMatchObject([{ name: 'new', node: replica() }]);
      expect(await db.read(atHome)).toMatchObject([{ name: library, node: 'a1' }]);
      await db.remove(mine);
      expect([await db.read(mine), await holders(mine)]).toEqual([[], []]);
    });

    test('commits a transaction whole, or not at all', async () => {
      db = await LIBRARIES[library](yard.pool());
      const [mine, atHome] = [keyOf(), keyOf(yard.homeTenant)];
      await db.transaction(async (tx) => {
        await tx.create([{ ...mine, name: 'kept' }]);
        await tx.create([{ ...atHome, name: 'kept' }]);
        expect(await tx.read(mine)).toMatchObject([{ name: 'kept', node: yard.primary.name }]);
      });
      const failing = db.transaction(async (tx) => {
        await tx.rename(mine, 'lost');
        await tx.remove(atHome);
        throw new Error('changed my mind');
      });
      await expect(failing).rejects.toThrow('changed my mind');
      expect([await holders(mine), await holders(atHome)]).toEqual([[`${yard.primary.name}: kept`], ['a: kept']]);
    });

    test("keeps each caller's route and scope through its queue", async () => {
      const pool = yard.pool({ max: 5, catchUpMs: 20, maxLagMs: 600_000 });
      const store = (db = await LIBRARIES[library](pool));
      const [old, fresh] = [keyOf(), keyOf()];
      await store.create([{ ...old, name: 'old' }]);
      const nodeOf = async (read) => (await read)[0]?.node;
      await waitFor(async () => (await nodeOf(store.read(old))) === replica(), 'a read on the replica');
      await withReplayPaused(yard.replicas, async () => {
        await pool.query('insert into o (tenant, id) values ($1, $2)', [fresh.tenant, fresh.id]);
        const token = await pool.token();
        const callers = [
          () => pool.scope(() => store.read(old)),
          () => pool.scope(() => store.read(fresh), { token }),
          () => pool.scope(() => pool.withRoute({ target: 'primary' }, () => store.read(old))),
        ];
        const turns = Array.from({ length: 24 }, (_, turn) => turn % 3);
        expect(await Promise.all(turns.map((turn) => nodeOf(callers[turn]())))).toEqual(
          turns.map((turn) => (turn === 0 ? replica() : yard.primary.name)),
        );
      });
    });
  });

  test.each(['Drizzle', 'Kysely', 'TypeORM', 'Sequelize'])('%s makes a table on every shard', async (library) => {
    await yard.everywhere('drop table if exists o');
    db = await LIBRARIES[library](yard.pool());
    await db.migrate!();
    const [mine, atHome] = [keyOf(), keyOf(yard.homeTenant)];
    await db.create([mine, atHome].map((key) => ({ ...key, name: 'made' })));
    await db.migrate!();
    expect([await holders(mine), await holders(atHome)]).toEqual([[`${yard.primary.name}: made`], ['a: made']]);
  });

  test('Sequelize finds or creates a row, and goes back to the replica afterwards', async () => {
    const orm = sequelize.connect(yard.pool());
    const O = modelOf(orm);
    const options = { where: keyOf(), defaults: { name: 'found' } };
    try {
      await O.sync({ alter: true });
      const create = async () => (await O.findOrCreate(options))[1];
      expect([await create(), await create()]).toEqual([true, false]);
      expect(await holders(options.where)).toEqual([`${yard.primary.name}: found`]);
      await yard.cluster.caughtUp();
      expect(await orm.query(yard.read(), { plain: true })).toMatchObject({ node: replica() });
    } finally {
      await orm.close();
    }
  });

  test('Sequelize replaces a client whose connection is lost', async () => {
    db = await LIBRARIES.Sequelize(yard.pool({ application_name: 'doomed' }));
    const [first, second] = [keyOf(yard.homeTenant), keyOf(yard.homeTenant)];
    await db.create([{ ...first, name: 'before' }]);
    await yard.home.query(
      `select pg_terminate_backend(pid, 30000) from pg_stat_activity where application_name = 'doomed'`,
    );
    await yard.cluster.caughtUp();
    await db.create([{ ...second, name: 'after' }]);
    expect(await holders(second)).toEqual(['a: after']);
  });

  if (mode === 'sharding') return;

  test('driverFor gives plain clients for a pool that does not route, and none once it has ended', async () => {
    const pool = new Pool(yard.home.options);
    const { Client } = driverFor(pool);
    const client = new Client({ types: { getTypeParser: () => (text) => `<${text}>` } });
    await client.connect();
    expect((await client.query(`select ${NODE} as node`)).rows).toEqual([{ node: '<a>' }]);
    await Promise.all([client.end(), pool.end()]);
    await expect(new Client().connect()).rejects.toThrow('after calling end');
    expect(() => driverFor(new pg.Pool(yard.home.options) as Pool)).toThrow("needs pgyard's Pool");
  });
});
