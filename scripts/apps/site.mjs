import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { promisify } from 'node:util';
import pg from 'pg';

import { Pool } from '../../dist/router/index.js';

const CLI = join(import.meta.dirname, '../../dist/cli/main.js');
const COMMAND_TIMEOUT_MS = 300_000;
const AS_TEXT = { getTypeParser: () => (text) => text };
const run = (program, args, env) => promisify(execFile)(program, args, { env, timeout: COMMAND_TIMEOUT_MS });

/** One application's database on the cluster's servers. The server `one` keeps a copy that is never sharded. */
export class Site {
  /** By name: those that are in the map. */
  shards = new Map();
  #pools = [];

  constructor(cluster, database, app) {
    Object.assign(this, { cluster, database, app });
    this.env = { ...process.env, PGPASSWORD: cluster.node('a').options.password, DATABASE_URL: this.urlOf('a') };
  }

  async load() {
    await Promise.all(['one', 'a'].map((name) => this.#create(name).then(() => this.#restore(name))));
    this.oracle = this.#open(pg.Pool, 'one');
    this.shards.set('a', this.#open(pg.Pool, 'a'));
  }

  /** The application's pool. It needs the catalog. */
  connect() {
    this.pool = this.#open(Pool, 'a', { sharding: true });
  }

  /** Creates the database, and adds it with the CLI. */
  async addShard(name) {
    await this.#create(name);
    const server = this.#open(pg.Pool, name);
    const { stdout } = await run('pg_dump', ['--version'], this.env);
    const { rows } = await server.query('SHOW server_version');
    if (parseInt(/\d+/.exec(stdout)) < parseInt(rows[0].server_version)) {
      // This pg_dump cannot read the server, so the shard gets its tables as it would from migrations.
      await this.#restore(name);
      const tables = await server.query(`
        SELECT string_agg(oid::regclass::text, ', ') AS list FROM pg_class
        WHERE relkind IN ('r', 'p') AND relnamespace::regnamespace::text NOT IN ('pg_catalog', 'information_schema')`);
      await server.query(`TRUNCATE ${tables.rows[0].list}`);
    }
    await this.pgyard(['shard', 'add', name, this.urlOf(name), '--yes']);
    this.shards.set(name, server);
  }

  /** Runs the built CLI and gives its JSON. With `killAt`, it must be killed when its progress matches that. */
  async pgyard(args, killAt) {
    const child = spawn(process.execPath, [CLI, ...args, '--json'], { env: this.env, timeout: COMMAND_TIMEOUT_MS });
    let [out, err] = ['', ''];
    child.stdout.setEncoding('utf8').on('data', (text) => (out += text));
    child.stderr.setEncoding('utf8').on('data', (text) => {
      err += text;
      if (killAt?.test(err)) child.kill('SIGKILL');
    });
    const [status, signal] = await once(child, 'close');
    if (killAt ? signal === 'SIGKILL' : status === 0) return killAt ? undefined : JSON.parse(out);
    const last = err.trimEnd().split('\n').slice(-12).join('\n');
    throw new Error(`"pgyard ${args.join(' ')}" ended with ${signal ?? `status ${status}`}:\n${last}`);
  }

  urlOf(name) {
    return Object.assign(new URL(this.cluster.node(name).url), { pathname: this.database, password: '' }).href;
  }

  async close() {
    await Promise.all(this.#pools.map((pool) => pool.end()));
  }

  #create(name) {
    return this.cluster.node(name).query(`CREATE DATABASE ${pg.escapeIdentifier(this.database)}`);
  }

  #restore(name) {
    const flags = ['--no-psqlrc', '--quiet', '--set=ON_ERROR_STOP=1', '--output=/dev/null'];
    return run('psql', [...flags, `--file=${this.app.file}`, this.urlOf(name)], this.env);
  }

  #open(Class, name, more) {
    const options = { ...this.cluster.node(name).options, database: this.database, types: AS_TEXT };
    const pool = new Class({ ...options, statement_timeout: 60_000, ...more });
    // The next statement reports a connection that was lost while idle.
    pool.on('error', () => undefined);
    this.#pools.push(pool);
    return pool;
  }
}
