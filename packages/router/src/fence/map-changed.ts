import { YardError } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';

/** A shard has turned away work that was planned on an older map. Callers see it only if that cannot be planned again. */
export class MapChanged extends YardError {
  constructor(shard: ShardName) {
    super(
      'PGYARD_MAP_CHANGED',
      `rows of shard "${shard}" were moved while this statement was under way, so it was stopped.`,
      'run it again, from the start of its transaction if it had one.',
    );
  }
}
