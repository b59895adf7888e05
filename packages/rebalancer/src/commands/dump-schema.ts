import type { Environment } from '@pgyard/admin';
import { YardError } from '@pgyard/errors';
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

import { conninfo, passwordOf } from '../cluster/conninfo';
import type { MoverConnection } from '../cluster/mover-connection';

const MAX_SCHEMA_BYTES = 256 * 2 ** 20;
const OTHERWISE = 'or create the schema on the new shard with your migrations first.';
// Commands for psql, and a setting that servers before 17 do not know.
const NOT_FOR_SERVERS = /^(\\(un)?restrict \w+|SET transaction_timeout = 0;)$/gm;

/** SQL that creates the home shard's schema, without pgyard's own. */
export async function dumpSchema(
  home: MoverConnection,
  program: string,
  env: Environment,
  timeoutMs: number,
): Promise<string> {
  const run = async (args: string[]): Promise<string> => {
    const options = {
      env: { ...env, PGPASSWORD: passwordOf(home, env) },
      timeout: timeoutMs,
      maxBuffer: MAX_SCHEMA_BYTES,
    };
    try {
      return (await promisify(execFile)(program, args, options)).stdout;
    } catch (cause) {
      const { code, stderr } = cause as { code?: unknown; stderr?: string };
      const why = code === 'ENOENT' ? 'was not found' : `failed (${stderr?.trim() || String(code)})`;
      throw unusable(`${program} ${why}`, home);
    }
  };
  const major = Number(/\d+/.exec(await run(['--version']))?.[0]);
  if (!(major >= home.facts.major)) throw unusable(`${program} is of version ${major}, which is too old`, home);
  const leftOut = ['--exclude-schema=pgyard', '--no-publications', '--no-subscriptions', '--no-tablespaces'];
  const dump = await run([
    '--schema-only',
    '--no-password',
    '--encoding=UTF8',
    ...leftOut,
    `--dbname=${conninfo(home)}`,
  ]);
  return dump.replace(NOT_FOR_SERVERS, '');
}

function unusable(problem: string, home: MoverConnection): YardError {
  return new YardError(
    'PGYARD_PG_DUMP',
    `the new shard is empty, and its schema cannot be copied: ${problem}.`,
    `install pg_dump ${home.facts.major} or later and name it with --pg-dump, ${OTHERWISE}`,
  );
}
