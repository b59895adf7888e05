import { YardError } from '@pgyard/errors';
import pg from 'pg';
import { replicaConfig } from '../cluster/nodes/node-config';
import { optionsOf, type PoolConfig } from '../config/options';
import { checkDriver } from '../driver/check-driver';
import { watchClientClasses } from '../driver/client-classes';
import { patchClient } from './patch-client';
import { SharedRouters } from './shared-routers';

/** They would send every client of the process to one database, or sign all in as one role. */
const CLIENTS_OWN = ['connectionString', 'host', 'port', 'database', 'user', 'password'];

/** Makes the clients of every copy of pg route with these options. What is wrong with them fails now. */
export function routeClients(options: PoolConfig): void {
  const name = CLIENTS_OWN.find((one) => one in options);
  if (name) {
    const hint = 'leave it out: each client says where it connects, and as whom.';
    throw new YardError('PGYARD_OPTION_INVALID', `the variable PGYARD_OPTIONS has "${name}".`, hint);
  }
  const checked = optionsOf(options);
  const addresses = checked.replicas.map((one, index) => replicaConfig(checked, one, `replicas[${index}]`).name);
  if (new Set(addresses).size < addresses.length)
    throw new YardError('PGYARD_OPTION_INVALID', 'PGYARD_REPLICAS has a server twice.', 'list each once.');
  checkDriver(new pg.Pool());
  const routers = new SharedRouters(options);
  watchClientClasses((client) => patchClient(client, routers));
}
