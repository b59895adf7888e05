import type { Knex } from 'knex';
import { Migrator, Seeder } from './internals';
import type { PostgresClient } from './internals';
import { KnexClient } from './knex-client';
import { withStandingRoute } from './routes';

type Method = (this: { knex: Knex }, ...args: unknown[]) => unknown;

/**
 * Knex reads the migration history outside any transaction, and from a replica it could miss what another process has
 * just applied. Knex gives a client no hook for this, so the two classes are wrapped; other clients are left alone.
 */
export function migrateOnPrimary(): void {
  // Each of the migrator's commands starts with this.
  moveToPrimaryBefore(Migrator.prototype, '_disableProcessing');
  moveToPrimaryBefore(Seeder.prototype, 'run');
}

function moveToPrimaryBefore(prototype: object, name: string): void {
  const method = Reflect.get(prototype, name) as Method;
  const wrapped: Method = function (...args) {
    if (this.knex.client instanceof KnexClient && !this.knex.isTransaction) this.knex = onPrimary(this.knex);
    return method.apply(this, args);
  };
  Reflect.set(prototype, name, wrapped);
}

function onPrimary(knex: Knex): Knex {
  const copy = knex.withUserParams(knex.userParams);
  const client = copy.client as PostgresClient;
  client.config = withStandingRoute(client.config, { target: 'primary' });
  return copy;
}
