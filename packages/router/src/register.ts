// `node -r pgyard/register`: makes pg's own clients route, as the environment says.
import { createRequire } from 'node:module';
import { optionsFromEnvironment } from './config/environment';
import { isRegistered, markRegistered } from './config/registered';
import { isOwnCommand } from './preload/own-command';

if (!isRegistered() && !isOwnCommand(process.argv[1])) {
  const options = optionsFromEnvironment(process.env);
  if (options.sharding || options.replicas?.length) {
    // Loaded only now, so that a process which routes nothing pays nothing.
    const { routeClients } = createRequire(__filename)(
      './preload/route-clients',
    ) as typeof import('./preload/route-clients');
    routeClients(options);
    markRegistered();
  }
}
