import type { ShardName } from '@pgyard/shard-map';
import type { AskEachPlan, ByIdPlan } from './by-id-plan';
import type { CopyInPlan, CopyOutPlan } from './copy-plan';
import type { DdlPlan } from './ddl-plan';
import type { ScatterPlan } from './read-plan';
import type { DeclarePlan, ExplainPlan } from './wrapped-plan';
import type { PartsPlan, WritePlan } from './write-plan';

/** Which shards a statement needs, and why. Which node of each is decided when it runs. */
export type Plan =
  /** The caller's own text runs there. */
  | { readonly kind: 'single'; readonly shard: ShardName; readonly reason: string }
  /** Any one shard gives the same answer. */
  | { readonly kind: 'anywhere'; readonly reason: string }
  | ScatterPlan
  | ByIdPlan
  /** A step of a search by id. */
  | AskEachPlan
  | CopyInPlan
  | CopyOutPlan
  | DdlPlan
  | ExplainPlan
  | DeclarePlan
  | WritePlan
  /** What a write has become by the time that it is sent. */
  | PartsPlan
  /** Another text means the same, and is planned in its place. */
  | { readonly kind: 'reworded'; readonly text: string; readonly reason: string }
  /** Our parser rejected it: the server gives the error, or else it is refused. */
  | { readonly kind: 'unparsed'; readonly reason: string };

/** Gives the plan of a prepared statement for the values of its parameters. */
export type Planning = (values: readonly unknown[]) => Plan;

export function always(plan: Plan): Planning {
  return () => plan;
}
