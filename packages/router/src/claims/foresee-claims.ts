import type { KnownRow } from '@pgyard/planner';
import type { ClaimIndex } from '@pgyard/shard-map/internal';
import type { ClaimStore } from '../cluster/claims/claim-store';
import type { ForeseenClaim, Job } from '../session/job';
import { hasAllClaims, type ClaimContext } from './claim-check';

/** A statement that its triggers have refused this often in a row is not tried any more, as each refusal is logged. */
const MAX_REFUSALS = 3;

const refusals = new WeakMap<KnownRow, number>();

/** The INSERT has done nothing, and must be run in a transaction. */
export class NotClaimedAhead extends Error {}

/** What the triggers of the job's row will report, if it may be claimed before it is sent. */
export function foreseenClaims({ topology, store }: ClaimContext, job: Job): ForeseenClaim[] | undefined {
  const { claims, plan, values, basis } = job;
  const row = claims?.knownRow;
  if (!row || plan.kind !== 'single' || job.newIds?.hasOthers || job.request.submittable) return undefined;
  if (basis?.map !== topology.map || basis?.map.document.move) return undefined;
  const key = job.rowKey ?? row.key?.(values);
  if (key === undefined || key === null || (refusals.get(row) ?? 0) >= MAX_REFUSALS) return undefined;

  const foreseen: ForeseenClaim[] = [];
  for (const { id, values: readers } of row.indexes) {
    const given = readers.map((read) => read(values));
    if (given.includes(null)) continue;
    const tag = store.tags.get(id);
    const index = tag === undefined ? undefined : store.indexes.get(tag);
    if (!tag || !index || !isTrusted(store, index) || given.includes(undefined)) return undefined;
    foreseen.push({ tag, index, key: String(key), texts: given.map(String) });
  }
  return foreseen;
}

/** Whether a value that has no holders is certainly free, as far as can be told without asking. */
export function isTrusted({ status }: ClaimStore, index: ClaimIndex): boolean {
  const doubted = status.doubted();
  return !(doubted instanceof Promise) && hasAllClaims(index, doubted);
}

export function noteRefusal({ claims }: Job, isRefused: boolean): void {
  const row = claims?.knownRow as KnownRow;
  if (isRefused) refusals.set(row, (refusals.get(row) ?? 0) + 1);
  else refusals.delete(row);
}
