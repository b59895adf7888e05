import { LRUCache } from 'lru-cache';
import type pg from 'pg';
import type { Shard } from '../cluster/nodes/shard';

export function nameOf({ host, port, database }: pg.ClientConfig): string {
  return `database "${database}" at ${host}:${port}`;
}

/** Says once for each database that the environment's options do not apply to it, since it may be the one they meant. */
export class Warnings {
  private readonly given = new LRUCache<string, true>({ max: 1000 });

  noCatalog(connection: pg.ClientConfig): void {
    const why = 'holds no pgyard catalog, so its clients are not routed';
    this.warn(connection, `${why}. If it should be sharded, run "pgyard init" and restart this process.`);
  }

  async checkReplicas(connection: pg.ClientConfig, shard: Shard): Promise<void> {
    await shard.measure().catch(() => undefined);
    const [own, ...others] = shard.nodes.map(({ monitor }) => monitor.identity);
    if (!own || others.some((other) => other?.systemId === own.systemId && other?.database === own.database)) return;
    this.warn(connection, 'has no copy among the servers of PGYARD_REPLICAS that answer, so none takes its reads yet.');
  }

  private warn(connection: pg.ClientConfig, problem: string): void {
    const message = `${nameOf(connection)} ${problem}`;
    if (this.given.has(message)) return;
    this.given.set(message, true);
    process.emitWarning(message, { code: 'PGYARD_NOT_ROUTED' });
  }
}
