import type { Job } from '../../session/job';
import type { Answer, Request } from '../../session/request';
import type { Session } from '../../session/session';

/** The pipeline, for an executor that makes statements of its own. */
export interface Runner {
  /** From its analysis on. */
  run(session: Session, request: Request): Promise<Answer>;
  /** From after its planning. */
  runJob(session: Session, job: Job): Promise<Answer>;
  /** Only plans it, as if it had no route. */
  plan(session: Session, request: Request): Promise<Job>;
}
