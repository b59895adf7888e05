// Shards real applications' databases with the CLI and no edit, and compares each with a copy on one server.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { startCluster } from '../../dist/sandbox/index.js';
import { checkDeletes } from './check-deletes.mjs';
import { checkPlaces, checkSpread } from './check-spread.mjs';
import { compareRows, difference } from './compare.mjs';
import { readApps } from './read-apps.mjs';
import { readDefinitions, readSchema } from './read-schema.mjs';
import { Site } from './site.mjs';
import { writeDuring } from './write-during.mjs';

const MOST_SHOWN = 8;
const REBALANCE = ['rebalance', '--yes'];

const args = process.argv.slice(2).filter((arg) => arg !== '--three-shards');
const added = process.argv.includes('--three-shards') ? ['b', 'c'] : ['b'];
let failures = 0;

/** `work` gives nothing, a list of problems, or those with a note. An error ends the application's run. */
async function check(title, work) {
  const startedAt = performance.now();
  const result = (await work()) ?? [];
  const { problems, note } = Array.isArray(result) ? { problems: result } : result;
  const seconds = ((performance.now() - startedAt) / 1000).toFixed(1);
  console.log(`  ${problems.length === 0 ? 'ok    ' : 'FAILED'} ${title}${note ? `: ${note}` : ''} (${seconds} s)`);
  for (const problem of problems.slice(0, MOST_SHOWN)) console.log(`         ${problem}`);
  if (problems.length > MOST_SHOWN) console.log(`         and ${problems.length - MOST_SHOWN} more`);
  if (problems.length > 0) failures++;
}

async function setUp(site, config) {
  let plan;
  await site.load();
  await check('plan and init', async () => {
    plan = await site.pgyard(['plan', '--tenant', site.app.tenant, '--out', config]);
    await site.pgyard(['init', '--config', config]);
    const count = (kind) => `${plan.tables.filter(({ placed }) => placed === kind).length} ${kind}`;
    const crossing = plan.foreignKeys.filter(({ kind }) => kind === 'crossing').length;
    return {
      problems: [],
      note: `${['key', 'parent', 'reference', 'home'].map(count).join(', ')}, ${crossing} crossing`,
    };
  });
  site.connect();
  return { plan, schema: await readSchema(site.oracle) };
}

async function checkState(site, schema, plan, afterWrites) {
  await check('verify', () =>
    site.pgyard(['verify']).then(
      () => [],
      (error) => error.message.split('\n'),
    ),
  );
  await check('the shards hold each row once', () => checkPlaces(site, schema, plan, afterWrites));
  await check("the tenants' tables are spread", () => checkSpread(site, schema, plan));
  await check('every table and view reads as on one server', () =>
    compareRows(site.oracle, site.pool, schema.relations, afterWrites),
  );
  await check('columns, constraints and indexes are unchanged', async () => {
    const wanted = await readDefinitions(site.oracle);
    const found = await Promise.all([...site.shards.values()].map(readDefinitions));
    return found.flatMap((got) => difference(wanted, got) ?? []);
  });
}

async function atRest(site, { schema, plan }) {
  await check(`shard add ${added.join(' and ')}, rebalance`, async () => {
    for (const name of added) await site.addShard(name);
    await site.pgyard(REBALANCE);
  });
  await checkState(site, schema, plan, false);
  await check('deletes do as on one server', () => checkDeletes(site, schema, plan));
  await check('the shards hold what is left', () => checkPlaces(site, schema, plan, true));
}

async function underWrites(site, { schema, plan }) {
  await check('shard add, and rebalance killed and run again', () =>
    writeDuring(site, schema, plan, async () => {
      for (const name of added) await site.addShard(name);
      await site.pgyard(REBALANCE, /: compare/);
      await site.pgyard(REBALANCE);
    }),
  );
  await checkState(site, schema, plan, true);
}

async function testApps(apps) {
  const cluster = await startCluster({ shards: Object.fromEntries(['one', 'a', ...added].map((name) => [name, {}])) });
  const directory = mkdtempSync(join(tmpdir(), 'pgyard-apps-'));
  try {
    for (const [at, app] of apps.entries()) {
      for (const [title, scenario] of Object.entries({ 'at rest': atRest, 'under writes': underWrites })) {
        console.log(`${app.name}, by ${app.tenant}, ${title}`);
        const site = new Site(cluster, `app${at}_${title.replace(' ', '_')}`, app);
        try {
          await scenario(site, await setUp(site, join(directory, `${site.database}.json`)));
        } catch (error) {
          await check('the next step', () => error.message.split('\n').slice(-MOST_SHOWN));
        } finally {
          await site.close();
        }
      }
    }
  } finally {
    rmSync(directory, { recursive: true, force: true });
    await cluster.stop();
  }
}

if (args.length === 0) {
  console.error(
    'Usage: npm run test:apps -- [--three-shards] DIRECTORY | DUMP.sql:TENANT …\nSee docs/testing.md#real-applications.',
  );
  process.exit(2);
}
try {
  await testApps(readApps(args));
  if (failures > 0) throw new Error(`${failures} ${failures === 1 ? 'check' : 'checks'} failed.`);
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
