// Follows docs/tutorial.md in an empty directory. The steps and their output are the page's: none is repeated here.
import { chmodSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { waitFor } from '@pgyard/sandbox';

import { readSteps, type Command } from './read-steps';
import { Terminal } from './terminal';

const root = join(__dirname, '..', '..');
const { name: packageName, version, bin } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
const STEP_TIMEOUT_MS = 90_000;

// The one departure from the page. So that no network is needed, `npm install` links the built package in place of its
// tarball, and any other package from this repository's node_modules. `npm run test:package` tests a real install.
const LINK_INSTEAD_OF_INSTALL = `npm() {
  if [ "$1" != install ]; then command npm "$@"; return; fi
  shift
  mkdir -p node_modules/.bin
  for package; do
    case $package in
      */${packageName}-${version}.tgz)
        ln -s "$REPOSITORY" node_modules/${packageName}
        ln -s ../${packageName}/${bin.pgyard} node_modules/.bin/pgyard ;;
      *) ln -s "$REPOSITORY/node_modules/$package" node_modules/ ;;
    esac
  done
}`;

/** In the page's output, `…` is any text within a line, or as a line of its own any lines. `<a-name>` is a value. */
const PLACEHOLDER = /<([a-z-]+)>/g;
/** The values that commands have printed, which a reader pastes into later commands. */
const values = new Map<string, string>();

let scratch: string, terminal: Terminal;

beforeAll(() => {
  scratch = mkdtempSync(join(tmpdir(), 'pgyard-tutorial-'));
  // Under root the servers run as another user, and their files are in here.
  chmodSync(scratch, 0o755);
  const { PATH, PGYARD_PG_BIN } = process.env;
  const npm = { npm_config_offline: 'true', npm_config_update_notifier: 'false' };
  const env = { PATH, PGYARD_PG_BIN, HOME: scratch, TMPDIR: scratch, REPOSITORY: root, ...npm };
  terminal = new Terminal(scratch, env, LINK_INSTEAD_OF_INSTALL);
});

afterAll(async () => {
  await stopJobs();
  rmSync(scratch, { recursive: true, force: true });
});

test('the tutorial works as written, and prints what it shows', async () => {
  const steps = readSteps(join(root, 'docs', 'tutorial.md'));
  expect(steps).not.toEqual([]);
  for (const step of steps) {
    if (step.kind === 'command') await run(step);
    else save(join(terminal.directory, step.name), step.text);
  }

  await stopJobs();
  expect(readdirSync(scratch).filter((name) => name.startsWith('pgyard-'))).toEqual([]);
}, 240_000);

function save(path: string, text: string): void {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}

async function run({ line, script, outcome, shown = '…\n' }: Command): Promise<void> {
  const job = terminal.start(script.replace(PLACEHOLDER, (whole, name) => values.get(name) ?? whole));
  const pattern = patternOf(shown);
  const isReady = () => job.status !== undefined || (outcome === 'keeps-running' && pattern.test(job.output));
  const failure = (problem: string) =>
    new Error(`docs/tutorial.md:${line}: ${problem}\n\n${script}\nThe page:\n${shown}\nThe output:\n${job.output}`);

  await waitFor(isReady, 'the command', STEP_TIMEOUT_MS).catch(() => Promise.reject(failure('no result in time.')));
  const actual = job.status === undefined ? 'keeps-running' : job.status === 0 ? 'succeeds' : 'fails';
  if (actual !== outcome) throw failure(`the command ${actual}, with status ${job.status}.`);
  const match = pattern.exec(job.output);
  if (!match) throw failure('the output differs.');
  [...shown.matchAll(PLACEHOLDER)].forEach(([, name], index) => values.set(name, match[index + 1]));
}

function patternOf(shown: string): RegExp {
  const source = shown
    .replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')
    .replace(/^…\n/gm, '(?:.*\\n)*')
    .replaceAll('…', '.*')
    .replace(PLACEHOLDER, '(.+)');
  return new RegExp(`^${source}$`);
}

async function stopJobs(): Promise<void> {
  for (const job of terminal.jobs) job.pressCtrlC();
  await waitFor(() => terminal.jobs.every(({ status }) => status !== undefined), 'Ctrl-C to end every command');
}
