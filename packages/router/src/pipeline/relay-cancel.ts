import { dottedName, keyOfConstant, resTargets } from '@pgyard/planner';
import type { Node } from 'libpg-query';
import type { Job } from '../session/job';
import type { Answer } from '../session/request';
import { liveSessions, type Session } from '../session/session';

/**
 * A client is known by the pid of its backend on the home shard, while its statement may be on any node. So once the
 * server has allowed `SELECT pg_cancel_backend(pid)`, the client of this process that has that backend is stopped too.
 */
export async function withCancelRelayed(session: Session, job: Job, run: () => Promise<Answer>): Promise<Answer> {
  const { home } = session;
  const server = job.plan.kind === 'single' && job.plan.shard === home.name && home.primary?.monitor.identity?.systemId;
  const pids = server ? cancelledPids(job) : [];
  const hasBackend = ({ leases }: Session): boolean =>
    leases.all.some(
      ({ node, onReplica, connection }) =>
        !onReplica && node.monitor.identity?.systemId === server && pids.includes(connection.processId ?? 0),
    );
  const targets = [...liveSessions]
    .filter((other) => other !== session && hasBackend(other))
    .map(({ running }) => ({ running, number: running.number }));
  const result = await run();
  await Promise.all(
    targets.filter(({ running, number }) => running.number === number).map(({ running }) => running.cancel()),
  );
  return result;
}

/** Only of calls that are sure to have been made. */
function cancelledPids({ statement, request }: Job): number[] {
  const tree = statement.parsed?.tree;
  const { targetList, fromClause, whereClause, limitCount } = tree && 'SelectStmt' in tree ? tree.SelectStmt : {};
  if (fromClause ?? whereClause ?? limitCount) return [];
  return resTargets(targetList).flatMap(({ val }) => {
    const call = val && 'FuncCall' in val ? val.FuncCall : undefined;
    const pid: Node | undefined = dottedName(call?.funcname).name === 'pg_cancel_backend' ? call?.args?.[0] : undefined;
    return pid ? [Number(keyOfConstant(pid, 'integer', request.values ?? []))] : [];
  });
}
