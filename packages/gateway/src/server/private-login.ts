import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';
import type { Pool, PoolConfig } from '@pgyard/router';
import pg from 'pg';
import { FatalError } from '../protocol/errors';
import { gatewayPool } from './gateway-pool';
import type { Admission, Logins } from './logins';

/** Lets in only who knows a new random password, and gives them the role of the pool's own options. */
export class PrivateLogin implements Logins {
  readonly password = randomBytes(24).toString('hex');
  readonly user: string;
  readonly database: string;
  readonly pool: Pool;

  constructor(config: PoolConfig, maxClients: number) {
    const { user = '', database = user } = new pg.Client(config);
    [this.user, this.database] = [user, database];
    this.pool = gatewayPool(config, maxClients);
  }

  admit(user: string, password: string): Promise<Admission> {
    if (timingSafeEqual(digest(password), digest(this.password)) && user === this.user)
      return Promise.resolve({ pool: this.pool, release: () => undefined });
    const hint = 'Under "pgyard run", sign in as DATABASE_URL, or PGUSER and PGPASSWORD, say.';
    return Promise.reject(new FatalError('28P01', `password authentication failed for user "${user}"`, hint));
  }

  close(): Promise<void> {
    return this.pool.end();
  }
}

function digest(text: string): Buffer {
  return createHash('sha256').update(text).digest();
}
