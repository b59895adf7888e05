import { YardError } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';

/** A shard has turned away work that was planned on an older map. Callers see it only if that cannot be planned again. */
export class MapChanged extends YardError {
  readonly #place: { readonly shard: ShardName; readonly node: string };

  constructor(shard: ShardName, node: string) {
    super(
      'PGYARD_MAP_CHANGED',
      `rows of shard "${shard}" were moved while this statement was under way, so it was stopped.`,
      'run it again, from the start of its transaction if it had one.',
    );
    this.#place = { shard, node };
  }

  /** Who turned it away. */
  get place(): { readonly shard: ShardName; readonly node: string } {
    return this.#place;
  }
}
