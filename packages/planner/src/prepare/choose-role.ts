import type { Effects } from '../analyse/effects';
import type { Route, Target } from '../analyse/route';

export interface RoleChoice {
  /** `either` is the primary while there is one. */
  readonly role: 'primary' | 'replica' | 'either';
  readonly reason: string;
}

export interface Circumstances {
  readonly readFrom: Target;
  /** The client holds a lock, a temporary table or the like on the primary. */
  readonly pinned: boolean;
  readonly serializable: boolean;
  /** A replica has refused this text before. */
  readonly turnedAway: boolean;
}

const primary = (reason: string): RoleChoice => ({ role: 'primary', reason });
const PINNED = primary('the client holds state on the primary');
const ASKED = primary('the route asks for the primary');
const BY_DEFAULT = primary("the pool has readFrom: 'primary'");
const SERIALIZABLE = primary('replicas cannot run serializable transactions');
const TURNED_AWAY = primary('a replica has turned it away before');

export function chooseRole({ need, reason, settings }: Effects, route: Route, given: Circumstances): RoleChoice {
  if (need === 'primary') return primary(reason);
  if (given.pinned) return PINNED;
  if (route.target === 'primary') return ASKED;
  if (given.serializable) return SERIALIZABLE;
  if (given.turnedAway) return TURNED_AWAY;
  if (need === 'either' && (route.target === undefined || settings.length > 0)) return { role: 'either', reason };
  if (route.target === 'replica') return { role: 'replica', reason: 'the route asks for a replica' };
  if (need === 'doubt') return primary(reason);
  return given.readFrom === 'primary' ? BY_DEFAULT : { role: 'replica', reason };
}
