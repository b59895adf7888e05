import { lookup } from 'node:dns/promises';
import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { createSecureContext, type SecureContext } from 'node:tls';

import { decodeText, findHome, parseAddress, type ClusterSource, type Home } from '@pgyard/admin';
import { asError } from '@pgyard/errors';
import { Gateway, isLoopback, RoleLogins } from '@pgyard/gateway';
import { Pool, type PoolConfig } from '@pgyard/router';
import { splitNodeUrl } from '@pgyard/shard-map/internal';
import type { Command } from 'commander';

import { limitsOf, poolOptionsOf, withGatewayFlags, type GatewayFlags } from '../flags/gateway-flags';
import { wholeNumber } from '../flags/whole-number';
import { findCluster, UsageError, type Context } from '../io/context';

interface ServeFlags extends GatewayFlags {
  readonly host: string;
  readonly port: number;
  readonly tlsCert?: string;
  readonly tlsKey?: string;
}

const CATALOG_POLL_MS = 3000;
/** Whatever they held would stand in for each client's own. */
const LOGIN_OPTIONS = ['connectionString', 'user', 'password', 'shards', 'options'];

export function addServe(program: Command, context: Context): void {
  withGatewayFlags(program.command('serve'))
    .description('let any PostgreSQL client reach the whole cluster, until Ctrl-C')
    .option('--host <host>', 'the address to listen on. Off loopback it needs TLS', '127.0.0.1')
    .option('--port <port>', 'the port to listen on, or 0 for any', wholeNumber(0, 65_535), 6432)
    .option('--tls-cert <file>', 'the certificate, with its chain, as PEM')
    .option('--tls-key <file>', "the certificate's key, as PEM")
    .action((_options, command: Command) => serve(command.optsWithGlobals<ServeFlags>(), context));
}

async function serve(flags: ServeFlags, context: Context): Promise<void> {
  const { terminal, output } = context;
  const [host, tls] = [await addressOf(flags.host), await readTls(flags)];
  if (!tls && !isLoopback(host)) {
    const message = `--host ${flags.host} is not a loopback address, and passwords must not cross a network without TLS.`;
    throw new UsageError(message, 'give --tls-cert and --tls-key.');
  }
  const { replicas = [], ...options } = await checked(poolOptionsOf(context));
  const source = await findCluster(flags, terminal);
  const stopped = new AbortController();
  void terminal.interrupted({ ignoreRepeats: true }).then(() => stopped.abort());

  let { port } = flags;
  for (let home: Home | undefined = await findHome(source, 'optional'), isFirst = true; home; isFirst = false) {
    const logins = new RoleLogins({
      servers: serversOf(source, home, replicas),
      pool: { ...options, sharding: home.map !== undefined },
      maxClients: flags.maxConnections,
      isLocal: isLoopback(host),
    });
    const gateway = await Gateway.listen({ host, port, logins, tls, limits: limitsOf(flags) });
    port = gateway.port;
    const url = `postgres://${host.includes(':') ? `[${host}]` : host}:${port}/${encodeURIComponent(logins.database)}`;
    if (isFirst) output.result({ url, host, port });
    output.lines(
      isFirst ? `The gateway is at ${url} until Ctrl-C.` : 'The database has a catalog now: clients must reconnect.',
    );
    home = await shardedLater(source, home, stopped.signal).finally(() => gateway.close());
  }
}

/** Pools that were made before `init` would never see other shards. Undefined once it is stopped. */
async function shardedLater(source: ClusterSource, { map }: Home, signal: AbortSignal): Promise<Home | undefined> {
  while (await sleep(CATALOG_POLL_MS, true, { signal }).catch(() => false)) {
    const home = map ? undefined : await findHome(source, 'optional').catch(() => undefined);
    if (home?.map) return home;
  }
  return undefined;
}

/** The home shard's nodes, each once and without the operator's login. */
function serversOf(source: ClusterSource, { address, map }: Home, given: readonly unknown[]): [string, ...string[]] {
  const configured =
    source.kind === 'config' ? [source.config.shards[0].primary, ...source.config.shards[0].replicas] : [];
  const listed = map?.shards
    .filter(({ name }) => name === map.home)
    .flatMap((shard) => [shard.primary, ...shard.replicas]);
  const urls = [...configured.map(({ url }) => url), ...(listed ?? []), ...(given as string[])];
  const env = { PGDATABASE: address.location.slice(address.location.lastIndexOf('/') + 1) };
  const others = new Map(
    urls.map((url) => splitNodeUrl(url).server).map((url) => [parseAddress(url, env).location, url]),
  );
  others.delete(address.location);
  return [splitNodeUrl(address.url).server, ...others.values()];
}

/** Pools are made as clients come, which is too late to hear of a bad option. */
async function checked(options: PoolConfig): Promise<PoolConfig> {
  const name = LOGIN_OPTIONS.find((one) => one in options);
  if (name) throw new UsageError(`PGYARD_OPTIONS has "${name}".`, 'leave it out: each client signs in as itself.');
  if (options.replicas?.some((replica) => typeof replica !== 'string'))
    throw new UsageError('PGYARD_OPTIONS has a replica that is no URL.', 'list URLs, or set PGYARD_REPLICAS.');
  await new Pool({ ...options, replicas: [], routing: false, multiplex: false }).end();
  return options;
}

async function addressOf(host: string): Promise<string> {
  // Node would take an empty host, as from an unset variable, for every address.
  const found = host.trim() === '' ? undefined : await lookup(host).catch(() => undefined);
  if (found) return found.address;
  throw new UsageError(`--host "${host}" is no address.`, 'give one, or leave it out for 127.0.0.1.');
}

async function readTls({ tlsCert, tlsKey }: ServeFlags): Promise<SecureContext | undefined> {
  if (tlsCert === undefined && tlsKey === undefined) return undefined;
  const hint = 'give --tls-cert and --tls-key, as PEM files that belong together, and with no passphrase.';
  if (tlsCert === undefined || tlsKey === undefined) throw new UsageError('TLS needs a certificate and its key.', hint);
  try {
    const [cert, key] = await Promise.all([tlsCert, tlsKey].map(async (file) => decodeText(await readFile(file))));
    if (!cert?.trim() || !key?.trim()) throw new Error('a file is empty');
    return createSecureContext({ cert, key, minVersion: 'TLSv1.2' });
  } catch (error) {
    throw new UsageError(`the certificate or its key cannot be used: ${asError(error).message}.`, hint);
  }
}
