import type { ShardName } from '@pgyard/shard-map';
import type { Node } from 'libpg-query';
import { bind } from '../bind/bind';
import type { Bound, Scan } from '../bind/bound';
import type { PlanContext } from '../placement/plan-context';
import { constrain, type Constraints } from './constrain';
import type { KeySet } from './facts';
import { Locality } from './locality';
import { shardsOf, uniteAll, type ShardsReader } from './shards-of';
import { survey, type Survey } from './survey';

/** Where the rows are that a statement needs. */
export class Footprint {
  readonly bound: Bound;
  readonly constraints: Constraints;
  readonly locality: Locality;
  readonly whole: Survey;
  /** Every shard that has a row, table or function which the statement needs. */
  readonly shards: ShardsReader;

  constructor(tree: Node, context: PlanContext) {
    this.bound = bind(tree, context);
    this.constraints = constrain(this.bound);
    this.locality = new Locality(this.bound, this.constraints);
    this.whole = survey(this.bound, tree);
    const home: readonly ShardName[] = [context.map.home];
    const ofScans = this.shardsOf(this.bound.scans);
    this.shards = this.whole.home === undefined ? ofScans : uniteAll([() => home, ofScans]);
  }

  /** The shards that its own conditions on shard keys point at. A range that rules out no shard points at none. */
  namedShards(values: readonly unknown[]): ShardName[] {
    const hasValues = (keys: KeySet): boolean => ('parts' in keys ? keys.parts.some(hasValues) : keys.kind !== 'bound');
    return [...this.constraints.scans].flatMap(([scan, { keys }]) => {
      const [shards, all] = [this.shardsOf([scan])(values), this.bound.context.map.ownersOf(scan.placement)];
      return keys && (hasValues(keys) || shards.length < all.length) ? shards : [];
    });
  }

  shardsOf(scans: readonly Scan[]): ShardsReader {
    const { map } = this.bound.context;
    return uniteAll(scans.map((scan) => shardsOf(map, scan, this.constraints.scans.get(scan)?.keys)));
  }
}
