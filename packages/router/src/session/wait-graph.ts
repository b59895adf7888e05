/** A backend, as `server:pid`. */
export type Backend = string;

/**
 * Whether transaction `self` should give way: it is the youngest on some cycle of waits. Ids sort by age. A backend
 * that no transaction has claimed is on one shard only, and stands for itself.
 */
export function mustYield(
  self: string,
  claims: ReadonlyMap<string, readonly Backend[]>,
  blockers: ReadonlyMap<Backend, readonly Backend[]>,
): boolean {
  // A connection may have passed from an old transaction to a new one, so the newest claim counts.
  const byAge = [...claims].sort(([a], [b]) => (a < b ? -1 : 1));
  const owners = new Map(byAge.flatMap(([id, backends]) => backends.map((backend) => [backend, id] as const)));
  const pending = new Set(claims.get(self));
  for (const backend of pending) {
    for (const blocker of blockers.get(backend) ?? []) {
      const owner = owners.get(blocker);
      if (owner === self) return true;
      if (owner === undefined) pending.add(blocker);
      else if (owner < self)
        for (const other of claims.get(owner) ?? []) if (owners.get(other) === owner) pending.add(other);
    }
  }
  return false;
}
