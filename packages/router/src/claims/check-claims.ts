import { YardError } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';
import { indexOf, tagOf, type About, type ClaimIndex } from '@pgyard/shard-map/internal';
import type { ClaimStore } from '../cluster/claims/claim-store';
import type { Lease } from '../cluster/nodes/lease';
import { onEach } from '../cluster/nodes/on-each';
import type { NewIds } from '../session/new-ids';
import type { Session } from '../session/session';
import type { Transaction } from '../session/transaction';
import { ClaimCheck, hasAllClaims, inOrder, type ClaimContext } from './claim-check';
import { reserveSuppliedIds } from './supplied-ids';

const BATCH = 5000;
// As bytes, which no client_encoding changes.
const ABOUT_SQL = `select pg_catalog.encode(pg_catalog.convert_to(pgyard.about_index($1)::pg_catalog.text, 'UTF8'), 'hex')`;
const TAKE_SQL = 'select pgyard.take_claims($1)';

/** Checks the claims that are due after a statement or, with `isFinal`, before the commit. Throws 23505 as a server would. */
export async function checkClaims(
  context: ClaimContext,
  session: Session,
  transaction: Transaction,
  { newIds, isFinal = false }: { newIds?: NewIds | undefined; isFinal?: boolean },
): Promise<void> {
  const { claims } = transaction;
  const { store } = context;
  const doubtedShards = async (): Promise<readonly ShardName[]> => {
    const doubted = store.status.doubted();
    return doubted instanceof Promise ? session.running.wait('the state of the stored claims', doubted) : doubted;
  };
  for (;;) {
    const indexes = new Map<string, ClaimIndex>();
    for (const [tag, lease] of claims.tags)
      indexes.set(tag, store.indexes.get(tag) ?? (await learnIndex(store, tag, lease)));
    for (const [tag, { id }] of indexes) store.tags.set(id, tag);
    const due = claims.takeDue(indexes, newIds, isFinal).sort(inOrder);
    if (due.length > 0) session.running.sending(false);
    for (let at = 0; at < due.length; at += BATCH) {
      const batch = due.slice(at, at + BATCH);
      const supplied = batch.filter(({ index }) => index.drawn);
      if (supplied.length > 0) await reserveSuppliedIds(context, session, transaction, supplied);
      // A failover meanwhile may have lost the claim of a rival.
      for (let searched: readonly ShardName[] | undefined; ;) {
        const doubted = await doubtedShards();
        if (searched && doubted.every((shard) => searched?.includes(shard))) break;
        searched = doubted;
        const [claim, another] = batch;
        const adding = claim && !another && hasAllClaims(claim.index, doubted) && store.add(claim);
        if (adding && (await session.running.wait('the claim of a unique value', adding))) claims.noteStored(claim);
        else await new ClaimCheck(context, session, transaction, batch, doubted).run();
      }
    }
    claims.checked(isFinal);

    const [lease] = claims.spilled;
    if (!lease) return;
    const notes = await onEach([lease], ({ connection }) => connection.rows(TAKE_SQL, [BATCH]));
    for (const [note] of notes.flat()) claims.add(lease, note ?? '');
    if (notes.flat().length < BATCH) claims.spilled.delete(lease);
  }
}

/** The transaction's lock on the table keeps its triggers as they were when they made the claim. */
async function learnIndex({ indexes }: ClaimStore, tag: string, lease: Lease): Promise<ClaimIndex> {
  const [rows] = await onEach([lease], ({ connection }) => connection.rows(ABOUT_SQL, [tag]));
  const about = JSON.parse(Buffer.from(rows?.[0]?.[0] ?? '', 'hex').toString() || 'null') as About | null;
  if (!about || tagOf(about) !== tag) {
    const message = `the triggers of a unique constraint on shard "${lease.shard.name}" are not as pgyard made them.`;
    throw new YardError('PGYARD_CLAIMS_MISSING', message, 'run "pgyard upgrade".');
  }
  const index = indexOf(about);
  indexes.set(tag, index);
  return index;
}
