import type { Session } from './session';

/** The sessions of this process's connected clients, whichever pool they are of. */
export const liveSessions = new Set<Session>();
