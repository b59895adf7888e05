import { serveDashboard } from '@pgyard/admin';
import type { Command } from 'commander';

import { UsageError, type Context } from '../io/context';
import { snapshots, withWatchOptions, type WatchOptions } from '../flags/watching';
import { wholeNumber } from '../flags/whole-number';

interface DashboardOptions extends WatchOptions {
  readonly host: string;
  readonly port: number;
}

const LOOPBACK = ['127.0.0.1', '::1', 'localhost'];

export function addDashboard(program: Command, context: Context): void {
  withWatchOptions(program.command('dashboard'))
    .description('serve a read-only page that shows the cluster, until Ctrl-C')
    .option('--host <host>', 'the address to listen on', '127.0.0.1')
    .option('--port <port>', 'the port to listen on, or 0 for any', wholeNumber(0, 65_535), 7432)
    .action((_options, command: Command) => dashboard(command.optsWithGlobals<DashboardOptions>(), context));
}

async function dashboard(options: DashboardOptions, context: Context): Promise<void> {
  const { host, port } = options;
  const { output } = context;
  // Node would take an empty host, as from an unset variable, for every address.
  if (host.trim() === '') throw new UsageError('--host is empty.', 'give an address, or leave it out for 127.0.0.1.');
  let page: Awaited<ReturnType<typeof serveDashboard>> | undefined;
  try {
    for await (const snapshot of snapshots(options, context)) {
      page?.show(snapshot);
      if (page) continue;
      page = await serveDashboard(host, port, snapshot);
      if (!LOOPBACK.includes(host)) output.aside('warning: the page has no login. Whoever can reach it can read it.');
      output.result({ url: page.url });
      output.lines(`The dashboard is at ${page.url} until Ctrl-C.`);
    }
  } finally {
    await page?.close();
  }
}
