const { given, NODE, connected, once, until, report } = require('./setting.cjs');

const READ = `select ${NODE} as node, count(*)::int as n from o`;

void report({
  async reads() {
    await until(async () => (await once(READ)).node === 'a1');
    return true;
  },
  async fresh() {
    const [reader, writer, replica] = await Promise.all([
      connected(),
      connected({ application_name: 'another router' }),
      connected(given.replica),
    ]);
    await until(async () => (await reader.query(READ)).rows[0].node === 'a1');
    await replica.query('select pg_wal_replay_pause()');
    const before = (await reader.query(READ)).rows[0].n;
    // pgyard's plain Pool is not routed, so it stands for another process.
    const outside = new (require('../../../dist/router').Pool)(given.home);
    await (given.writesOutside ? outside : writer).query('insert into o (id, tenant) values ($1, 1)', [before + 100]);
    const after = (await reader.query(READ)).rows[0].n;
    await replica.query('select pg_wal_replay_resume()');
    await Promise.all([reader, writer, replica, outside].map((one) => one.end()));
    return after - before;
  },
  standby: () => once(`select ${NODE} as node from o union select ${NODE}`, given.replica),
  unrelated: () => once(READ, given.unrelated),
  otherDatabase: () => once('select current_database() as name', { database: 'template1' }),
  async dropped() {
    if (!given.writesOutside) return undefined;
    await once('create database passing');
    await once('select 1', { database: 'passing' });
    await once('drop database passing');
    return true;
  },
  async unprobed() {
    // The first connection gets in, and the router's probe does not. The replica answers, and has such a table.
    const { password } = given.unrelated;
    let asked = 0;
    const onlyOnce = async () => {
      if (asked++ > 0) throw new Error('no second connection');
      return password;
    };
    return once(READ, { ...given.unrelated, password: onlyOnce });
  },
});
