import { rename, rm } from 'node:fs/promises';
import pg from 'pg';
import { parseConninfo, redirect } from './conninfo';
import { DataDirectory, rejoinFailed } from './data-directory';
import type { NodeState } from './inspect';
import { connectAsMonitor } from './connect-as-monitor';
import { memberOf } from './options';
import type { FailoverNode, Member } from './options';
import { ONE_OFF_TIMEOUT_MS } from './with-shard';
import { primaryAmong, ShardInspector } from './shard-inspector';

/** The options of `rejoin`. */
export interface RejoinOptions {
  /** The nodes of the shard, as for a monitor. */
  readonly nodes: readonly FailoverNode[];
  /** The data directory of a stopped node of the shard, on this machine. */
  readonly dataDirectory: string;
  /** Where pg_rewind and the other PostgreSQL programs are. Default: Debian's or Red Hat's directory, else the PATH. */
  readonly binDirectory?: string | undefined;
  /** Copy the primary instead of rewinding, and keep the old directory beside the new. Default false. */
  readonly rebuild?: boolean | undefined;
  /** Called once the checks have passed. Returning false makes it a dry run. Default: go ahead. */
  readonly approve?: ((plan: RejoinResult) => boolean | Promise<boolean>) | undefined;
}

/** What `rejoin` did, or would do. */
export interface RejoinResult {
  /** The peer address of the primary to follow, as `host:port`. */
  readonly primary: string;
  /** The absolute path of the data directory. */
  readonly dataDirectory: string;
  /** Where a rebuild leaves the old files. Null for a rewind. */
  readonly keptAt: string | null;
  /** False if nothing was changed. */
  readonly applied: boolean;
}

const CHECKPOINT_TIMEOUT_MS = 600_000;
const NOT_RUNNING = 3;

/** Turns the files of a stopped former primary into those of a standby of the current one. The caller starts it. */
export async function rejoin(options: RejoinOptions): Promise<RejoinResult> {
  const directory = await DataDirectory.open(options.dataDirectory, options.binDirectory);
  const inspector = new ShardInspector(options.nodes.map(memberOf), ONE_OFF_TIMEOUT_MS);
  const states = await inspector
    .identify()
    .then(() => inspector.inspectAll())
    .finally(() => inspector.close());
  const primary = primaryAmong(states);
  if (!primary) throw rejoinFailed('the shard has no primary that answers.', 'start it, or wait for the failover.');
  await check(directory, primary, options.rebuild === true);

  const keptAt = options.rebuild
    ? `${directory.path}.before-${new Date().toISOString().replace(/\D/g, '').slice(0, 14)}`
    : null;
  const plan = { primary: primary.member.name, dataDirectory: directory.path, keptAt, applied: false };
  if (options.approve && !(await options.approve(plan))) return plan;
  await check(directory, primary, options.rebuild === true);
  await directory.keepingOwnFiles(() =>
    keptAt ? rebuild(directory, primary.member, keptAt) : rewind(directory, primary.member),
  );
  await directory.makeStandby({ primary_conninfo: conninfoFor(primary, states), primary_slot_name: '' });
  return { ...plan, applied: true };
}

async function check(directory: DataDirectory, primary: NodeState, isRebuild: boolean): Promise<void> {
  const { path } = directory;
  if ((await directory.run('pg_ctl', ['status', '-D', path], {}, [0, NOT_RUNNING])).status !== NOT_RUNNING) {
    throw rejoinFailed(`the server of ${path} is running.`, 'stop it first.');
  }
  const { out } = await directory.run('pg_controldata', ['-D', path]);
  const field = (label: string): string | undefined =>
    out
      .split('\n')
      .find((line) => line.startsWith(`${label}:`))
      ?.slice(label.length + 1)
      .trim();
  if (field('Database system identifier') !== primary.systemId) {
    throw rejoinFailed(
      `${path} does not belong to the shard of ${primary.member.name}.`,
      'check --data-dir and --shard.',
    );
  }
  // A promotion shows in the control file only after a checkpoint, but in the WAL at once.
  const timeline = Math.max(Number(field("Latest checkpoint's TimeLineID")), await directory.newestTimeline());
  if (timeline > primary.timeline) {
    throw rejoinFailed(
      `${path} is on timeline ${timeline}, which is newer than that of ${primary.member.name}.`,
      'this is the real primary: start it, and rejoin the other.',
    );
  }
  if (!isRebuild && field('wal_log_hints setting') !== 'on' && field('Data page checksum version') === '0') {
    throw rejoinFailed(
      `${path} cannot be rewound: it has neither wal_log_hints nor data checksums.`,
      'use --rebuild to copy the primary instead.',
    );
  }
}

async function rewind(directory: DataDirectory, primary: Member): Promise<void> {
  // Before version 16, pg_rewind takes the primary's timeline from its last checkpoint.
  const connection = await connectAsMonitor(primary.name, primary.connection, CHECKPOINT_TIMEOUT_MS, 'checkpoint');
  connection.destroy();
  const { source, env } = loginTo(primary);
  await directory.run(
    'pg_rewind',
    [`--target-pgdata=${directory.path}`, `--source-server=${source}`, '--write-recovery-conf'],
    env,
  );
}

async function rebuild(directory: DataDirectory, primary: Member, keptAt: string): Promise<void> {
  const { source, env } = loginTo(primary);
  const copy = `${directory.path}.rebuilding`;
  await rm(copy, { recursive: true, force: true });
  await directory.run(
    'pg_basebackup',
    [`--pgdata=${copy}`, `--dbname=${source}`, '--checkpoint=fast', '--no-password', '--write-recovery-conf'],
    env,
  );
  await rename(directory.path, keptAt);
  await rename(copy, directory.path);
}

/** The password goes in the environment: other users of a machine can see command lines. */
function loginTo({ connection }: Member): { source: string; env: NodeJS.ProcessEnv } {
  const { host, port, user = '', database = '', password } = new pg.Client(connection);
  const query = new URLSearchParams(connection.connectionString?.split('?')[1]);
  const tls = [...query].filter(([name]) => ['sslmode', 'sslrootcert', 'sslcert', 'sslkey'].includes(name));
  const pairs = new Map([['user', user], ['dbname', database], ['connect_timeout', '10'], ...tls]);
  if (pairs.get('sslmode') === 'no-verify' || (connection.ssl && !pairs.has('sslmode')))
    pairs.set('sslmode', 'require');
  return { source: redirect(pairs, { host, port }), env: typeof password === 'string' ? { PGPASSWORD: password } : {} };
}

/** The credentials with which the other standbys stream, or with which the primary once did. */
function conninfoFor(primary: NodeState, states: readonly NodeState[]): string {
  const model = [...states.filter(({ isStreaming }) => isStreaming), primary].find(({ conninfo }) => conninfo.size > 0);
  const pairs = new Map(model?.conninfo ?? parseConninfo(loginTo(primary.member).source));
  pairs.delete('application_name');
  return redirect(pairs, primary.member.peer);
}
