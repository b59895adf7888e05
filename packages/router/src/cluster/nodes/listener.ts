import type { Options } from '../../config/options';
import type { Node } from './node';
import { NodeConnection } from './node-connection';

/** A connection of our own, outside the node's pools, for a LISTEN and an advisory lock. It is not open yet. */
export function listenerOn({ config }: Node, name: string, options: Options, onEnd: () => void): NodeConnection {
  return new NodeConnection({ ...config.connection, application_name: name }, options, onEnd);
}

/** False behind a pooler, where the LISTEN and the lock would stay on a backend that others share. */
export async function openToListen(listener: NodeConnection, { nodeTimeoutMs }: Options): Promise<boolean> {
  await listener.open(nodeTimeoutMs);
  await listener.learnBackend();
  return !listener.isPooled;
}
