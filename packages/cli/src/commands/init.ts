import { existsSync } from 'node:fs';

import { DEFAULT_TIMEOUT_MS, initCluster, loadConfig, type Config, type InitReport } from '@pgyard/admin';
import type { Command } from 'commander';

import { bullet, confirm, seconds } from '../flags/changes';
import { addressFrom, DEFAULT_CONFIG, UsageError, type Context, type SourceOptions } from '../io/context';
import { mapLines, summarise } from '../io/map-summary';

interface InitOptions extends SourceOptions {
  readonly dryRun?: boolean;
  readonly yes?: boolean;
  readonly timeout: number;
}

export function addInit(program: Command, context: Context): void {
  program
    .command('init')
    .description('check the servers of a config and write the catalog')
    .option('--dry-run', 'run the checks and show the changes, but make none')
    .option('-y, --yes', 'do not ask')
    .option('--timeout <seconds>', 'the longest that one statement may take', seconds, DEFAULT_TIMEOUT_MS / 1000)
    .action((_options, command: Command) => init(command.optsWithGlobals<InitOptions>(), context));
}

async function init(options: InitOptions, context: Context): Promise<void> {
  const { output } = context;
  const shown = new Set<string>();
  const warn = ({ warnings }: InitReport): void => {
    output.aside(...warnings.filter((warning) => !shown.has(warning)).map((warning) => `warning: ${warning}`));
    for (const warning of warnings) shown.add(warning);
  };
  const report = await initCluster(await readConfig(options, context), {
    timeoutMs: Math.ceil(options.timeout * 1000),
    dryRun: options.dryRun,
    approve: (plan) => {
      warn(plan);
      return approve(plan, options, context);
    },
  });
  const { action, applied, changes, warnings, map } = report;
  output.result({ action, applied, changes, warnings, ...summarise(map) });
  warn(report);
  if (action === 'none') output.lines(`The catalog agrees with the config, at map version ${map.version}.`);
  else output.lines(applied ? `Wrote map version ${map.version}:` : 'Dry run. This would:', ...changes.map(bullet));
  output.lines('', ...mapLines(map));
}

async function readConfig({ config: file, url }: InitOptions, { terminal: { env } }: Context): Promise<Config> {
  if (file === undefined && !existsSync(DEFAULT_CONFIG)) {
    throw new UsageError('init needs a config.', `give --config FILE, or run this where ${DEFAULT_CONFIG} is.`);
  }
  const home = url === undefined ? undefined : addressFrom('--url', url, env);
  const config = await loadConfig(file ?? DEFAULT_CONFIG, env, home);
  const listed = config.shards[0].primary.location;
  if (home && home.location !== listed) {
    const message = `--url names ${home.location}, but the home shard in ${config.file} is ${listed}.`;
    throw new UsageError(message, 'leave --url out. For init it only supplies a user and a password.');
  }
  return config;
}

async function approve(plan: InitReport, options: InitOptions, context: Context): Promise<boolean> {
  const { terminal } = context;
  // A first init only adds to the databases, so a script may run it unasked.
  if (options.yes || (!terminal.ask && plan.action === 'create')) return true;
  if (!terminal.ask) {
    const message = `this would change the map of a running cluster: ${plan.changes.join('; ')}.`;
    throw new UsageError(message, 'add --yes to go ahead.');
  }
  await confirm(plan.changes, context);
  return true;
}
