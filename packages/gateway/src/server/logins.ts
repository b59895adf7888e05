import type { Pool } from '@pgyard/router';

/** A client's use of a pool. */
export interface Admission {
  readonly pool: Pool;
  release(): void;
}

/** Decides who may come in, and gives each the pool that has its rights. */
export interface Logins {
  /** The one database that there is. */
  readonly database: string;
  /** Rejects with the error for the client. */
  admit(user: string, password: string): Promise<Admission>;
  close(): Promise<void>;
}
