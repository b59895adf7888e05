import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import type { Config } from '@pgyard/admin';

import type { Context } from '../io/context';

/** Says how to reach the cluster, and waits for Ctrl-C. `report` gets the same facts for `--json`. */
export async function keep(config: Config, context: Context, report: (kept: object) => void): Promise<void> {
  const { url, password } = config.shards[0].primary;
  const interrupted = context.terminal.interrupted();
  const directory = await mkdtemp(join(tmpdir(), 'pgyard-demo-'));
  try {
    // The password is random and dies with the cluster. Even so it stays out of terminals and logs.
    const envFile = join(directory, 'env');
    await writeFile(envFile, `export DATABASE_URL=${url}\nexport PGPASSWORD=${password}\n`, { mode: 0o600 });
    report({ url, envFile });
    context.output.lines(
      '',
      'The cluster stays up until Ctrl-C. In another terminal:',
      `  . '${envFile.replaceAll("'", "'\\''")}'`,
      '  npx pgyard status',
      "  npx pgyard explain 'SELECT * FROM invoice WHERE customer_id = 7'",
      'In code, with those variables set:',
      '  new Pool({ connectionString: process.env.DATABASE_URL, sharding: true })',
    );
    await interrupted;
  } finally {
    await rm(directory, { recursive: true, force: true });
  }
}
