const MiB = 1024 * 1024;

/** What the operator may change. */
export interface Limits {
  /** Clients that are signed in. As many again, and at least 100, may be signing in or cancelling. */
  readonly maxConnections: number;
  readonly maxMessageBytes: number;
  /** From the first byte's chance to arrive until the client may send a statement. */
  readonly signInMs: number;
  /** How long a client may leave what was sent to it unread. */
  readonly sendTimeoutMs: number;
}

export const DEFAULT_LIMITS: Limits = {
  maxConnections: 100,
  maxMessageBytes: 256 * MiB,
  signInMs: 30_000,
  sendTimeoutMs: 600_000,
};

/** As in PostgreSQL. */
export const MAX_STARTUP_BYTES = 10_000;
export const MAX_PASSWORD_BYTES = 65_535;

// For each client.
export const MAX_STATEMENTS = 10_000;
export const MAX_PORTALS = 1000;
/** Its named statements, and likewise its portals with their values and rows. */
export const MAX_HELD_BYTES = 256 * MiB;
/** Notices and notifications, which no server can be made to hold back. */
export const MAX_UNSENT_BYTES = 16 * MiB;
