import { YardError } from '@pgyard/errors';
import type { ClusterOptions } from '../types';

export interface ShardLayout {
  readonly name: string;
  readonly replicas: readonly string[];
}

const MAX_REPLICAS = 9;
const MAX_SHARDS = 64;
// A name becomes a directory, a container and an entry of synchronous_standby_names.
const NAME = /^[a-z][a-z0-9_-]{0,39}$/i;

/** Names every node, or says what is wrong with the shards that were asked for. */
export function layOut(shards: ClusterOptions['shards']): ShardLayout[] {
  const layout = Object.entries(shards).map(([name, { replicas = 0 }]) => {
    if (!NAME.test(name)) {
      throw usage(`"${name}" cannot name a shard.`, 'use a letter, then up to 39 letters, digits, "_" or "-".');
    }
    if (!Number.isInteger(replicas) || replicas < 0 || replicas > MAX_REPLICAS) {
      throw usage(`shard ${name} cannot have ${replicas} replicas.`, `ask for 0 to ${MAX_REPLICAS}.`);
    }
    return { name, replicas: Array.from({ length: replicas }, (_, index) => `${name}${index + 1}`) };
  });
  if (layout.length === 0 || layout.length > MAX_SHARDS) {
    throw usage(`a cluster cannot have ${layout.length} shards.`, `ask for 1 to ${MAX_SHARDS}.`);
  }
  const names = layout.flatMap(({ name, replicas }) => [name, ...replicas]).map((name) => name.toLowerCase());
  const twice = names.find((name, index) => names.indexOf(name) !== index);
  if (twice) throw usage(`two nodes would be named "${twice}".`, 'rename a shard: replicas add a digit to its name.');
  return layout;
}

function usage(message: string, hint: string): YardError {
  return new YardError('PGYARD_SANDBOX_USAGE', message, hint);
}
