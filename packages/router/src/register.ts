// `node -r pgyard/register`: makes pg's own clients route, as the environment says.
import { YardError } from '@pgyard/errors';
import { createRequire } from 'node:module';
import { optionsFromEnvironment } from './config/environment';
import { isRegistered, markRegistered } from './config/registered';
import { isOwnCommand } from './preload/own-command';

if (!isRegistered() && !isOwnCommand(process.argv[1])) {
  const options = optionsFromEnvironment(process.env);
  if (options.sharding || options.replicas?.length) {
    // Before pg is loaded, which would fail over a missing pg-native and not say why it looked for it.
    if (process.env.NODE_PG_FORCE_NATIVE) {
      const message = "NODE_PG_FORCE_NATIVE makes pg use libpq, and pgyard/register needs pg's JavaScript client.";
      throw new YardError('PGYARD_OPTION_INVALID', message, 'unset that variable.');
    }
    // Loaded only now, so that a process which routes nothing pays nothing.
    const { routeClients } = createRequire(__filename)(
      './preload/route-clients',
    ) as typeof import('./preload/route-clients');
    routeClients(options);
    markRegistered();
  }
}
