import { sqlStateOf } from '@pgyard/errors';
import type { ClaimContext } from '../claims/claim-check';
import { isUncheckedClaim } from '../claims/expect-claims';
import { foreseenClaims, NotClaimedAhead, noteRefusal } from '../claims/foresee-claims';
import type { Job } from '../session/job';
import type { Answer } from '../session/request';
import { DEADLOCK } from './own-transaction';

/**
 * Most checked values come in an INSERT of one row, and are free. Claiming them first spares it a transaction, and so a
 * round trip in three. Undefined if that cannot be tried. `usual` runs the job if the try has come to nothing.
 */
export function withClaimsAhead(
  context: ClaimContext,
  job: Job,
  send: (job: Job) => Promise<Answer>,
  usual: () => Promise<Answer>,
): Promise<Answer> | undefined {
  const foreseen = foreseenClaims(context, job);
  if (!foreseen) return undefined;
  return send({ ...job, foreseen }).then(
    (result) => (noteRefusal(job, false), result),
    (error: unknown) => {
      const isRefused = isUncheckedClaim(error);
      if (isRefused) noteRefusal(job, true);
      // Its rival may have been waiting for a claim that one server would not yet have had.
      const mustYield = sqlStateOf(error) === DEADLOCK;
      if (!(isRefused || mustYield || error instanceof NotClaimedAhead) || job.request.state !== 'waiting') throw error;
      return usual();
    },
  );
}
