import { clusterPoolConfig, findHome } from '@pgyard/admin';
import { YardError } from '@pgyard/errors';
import { Gateway, PrivateLogin } from '@pgyard/gateway';
import type { Command } from 'commander';

import { limitsOf, poolOptionsOf, withGatewayFlags, type GatewayFlags } from '../flags/gateway-flags';
import { runChild } from '../io/child';
import { findCluster, ReportedFailure, type Context } from '../io/context';
import { gatewayEnvironment } from '../io/gateway-environment';

const HOST = '127.0.0.1';
/** As a shell has them. */
const [NOT_RUNNABLE, NOT_FOUND] = [126, 127];

export function addRun(program: Command, context: Context): void {
  withGatewayFlags(program.command('run'))
    .description('run a program, such as psql or a migration tool, against the whole cluster')
    .usage('[options] -- <command...>')
    .argument('<command...>', 'the program and its arguments')
    .action((words: string[], _options, command: Command) =>
      runThroughGateway(words, command.optsWithGlobals<GatewayFlags>(), context),
    );
}

async function runThroughGateway(words: readonly string[], flags: GatewayFlags, context: Context): Promise<void> {
  const { terminal, output } = context;
  const options = poolOptionsOf(context);
  const source = await findCluster(flags, terminal);
  const home = await findHome(source, 'optional');
  const cluster = clusterPoolConfig(source, home);
  const replicas = cluster.replicas?.length ? cluster.replicas : options.replicas;
  const logins = new PrivateLogin({ ...options, ...cluster, replicas }, flags.maxConnections);
  const gateway = await Gateway.listen({ host: HOST, port: 0, logins, limits: limitsOf(flags) });
  let status: number;
  try {
    const { user, password, database } = logins;
    const env = gatewayEnvironment(terminal.env, home.address, {
      host: HOST,
      port: gateway.port,
      user,
      password,
      database,
    });
    status = await runChild(words, env).catch((error: NodeJS.ErrnoException) => {
      const why = error.code === 'ENOENT' ? 'there is no such program' : `it cannot be started (${error.code})`;
      const hint = 'give a program on the PATH and then its arguments. For a line of shell, write sh -c "…".';
      output.failure(new YardError('PGYARD_RUN_FAILED', `${words[0]}: ${why}.`, hint));
      return error.code === 'ENOENT' ? NOT_FOUND : NOT_RUNNABLE;
    });
  } finally {
    await gateway.close();
  }
  if (status !== 0) throw new ReportedFailure(status);
}
