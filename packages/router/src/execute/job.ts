import type { Statement } from '../analyse/analysis';
import type { Effects } from '../analyse/effects';
import type { Route } from '../analyse/route';
import type { MapBasis } from '../fence/map-basis';
import type { ClockUse } from '../plan/clock/clock-use';
import type { Plan } from '../plan/plan';
import type { Request } from '../session/request';

/** A statement that is ready to run. */
export interface Job {
  readonly request: Request;
  readonly statement: Statement;
  /** `statement` is of another text, which differs from the request's only in its values. */
  readonly isMatched: boolean;
  /** From all sources, in their order of precedence. */
  readonly route: Route;
  readonly effects: Effects;
  readonly plan: Plan;
  readonly role: RoleChoice;
  /** Undefined without sharding. */
  readonly basis: MapBasis | undefined;
  /** With sharding, set if it may ask for the time. */
  readonly clock: ClockUse | undefined;
  /** The router has put the ids of its INSERT into the text. */
  readonly hasIds?: boolean;
}

export interface RoleChoice {
  /** `either` is the primary while there is one. */
  readonly role: 'primary' | 'replica' | 'either';
  readonly reason: string;
}
