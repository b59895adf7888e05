import { isSharded, type Choice } from './choice';
import type { TenantComparison } from './compare-tenants';

export interface Verdict {
  readonly isCrossing: boolean;
  readonly reason: string;
}

/** Decides whether a foreign key by id between two sharded tables may point to another tenant's row. */
export function judgeKey(
  child: Choice | undefined,
  parent: Choice | undefined,
  { rows, differing, isSample }: TenantComparison,
  canCross: boolean,
): Verdict {
  const read = `${rows.toLocaleString('en-US')} ${isSample ? 'sampled ' : ''}${rows === 1 ? 'row' : 'rows'}`;
  if (differing > 0)
    return { isCrossing: true, reason: `the tenants differ in ${differing.toLocaleString('en-US')} of ${read}` };
  // Where such a key would have to be dropped, it is better to refuse the rare row that needs it.
  if (canCross && isSharded(parent) && parent.mayLackTenant)
    return { isCrossing: true, reason: 'it may point to a row that has no tenant' };
  const losesTenant = isSharded(child) && (child.kind === 'parent' || child.link?.onDelete === 'set null');
  if (canCross && losesTenant && child.mayLackTenant)
    return { isCrossing: true, reason: 'a row that has no tenant may point to one that has' };
  return { isCrossing: false, reason: rows === 0 ? 'no row was found that uses it' : `the tenants agree in ${read}` };
}
