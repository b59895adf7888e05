import type {
  ClaimUse,
  ClockUse,
  Effects,
  MapBasis,
  Plan,
  RoleChoice,
  Route,
  Sightings,
  Statement,
} from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type { ClaimIndex } from '@pgyard/shard-map/internal';
import type pg from 'pg';
import type { FoundBy } from '../cluster/events/events';
import type { NewIds } from './new-ids';
import type { Request } from './request';

/** A statement that is ready to run. */
export interface Job {
  readonly request: Request;
  /** It may be that of another text, which differs from the request's only in its values. */
  readonly statement: Statement;
  /** From all sources, in their order of precedence. */
  readonly route: Route;
  readonly effects: Effects;
  readonly plan: Plan;
  readonly role: RoleChoice;
  /** Undefined without sharding. */
  readonly basis: MapBasis | undefined;
  /** With sharding, set if it may ask for the time. */
  readonly clock: ClockUse | undefined;
  /** What its answers show about where rows are. */
  readonly sightings: Sightings | undefined;
  /** Those that it was planned with, which for a text that was matched are its literals. */
  readonly values: readonly unknown[];
  /** Of a statement by id: the direct sender has tried this shard, whose answer was not whole. */
  readonly missed?: { readonly shard: ShardName; readonly by: FoundBy; readonly result: pg.QueryResult };
  /** Of a statement by id: where the stored index leads from its one value, if it has been asked. */
  readonly lookedUp?: readonly ShardName[];
  /** The router has put the ids of its INSERT into the text. */
  readonly hasIds?: boolean;
  readonly newIds?: NewIds;
  /** Set if it may give a row a value that is checked across shards. */
  readonly claims: ClaimUse | undefined;
  /** The shard key of its one row, if the router has drawn that or worked it out. */
  readonly rowKey?: string | null | undefined;
  /** To be stored before it is sent, outside a transaction. */
  readonly foreseen?: readonly ForeseenClaim[];
}

/** What a row's trigger will report. */
export interface ForeseenClaim {
  readonly tag: string;
  readonly index: ClaimIndex;
  readonly key: string;
  readonly texts: readonly string[];
}
