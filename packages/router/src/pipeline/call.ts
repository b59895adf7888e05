import { NO_ROUTE, overlayRoute, type Route, type Statement } from '@pgyard/planner';
import type { Request } from '../session/request';
import type { Session } from '../session/session';

/** A request whose text has been analysed, on its way to becoming a job. */
export interface Call {
  readonly session: Session;
  readonly request: Request;
  readonly statement: Statement;
  readonly route: Route;
}

/** Each source of the route overrides the one before: `withRoute`, the transaction's BEGIN, a comment, the query's own. */
export function callOf(session: Session, request: Request, statement: Statement): Call {
  if (statement.route instanceof Error) throw statement.route;
  const ofBegin = request.ignoresTransactionRoute ? undefined : session.transaction?.route;
  const inherited = overlayRoute(request.ambient.route, ofBegin ?? NO_ROUTE);
  return { session, request, statement, route: overlayRoute(overlayRoute(inherited, statement.route), request.route) };
}
