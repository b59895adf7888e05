import type { Cluster } from '@pgyard/sandbox';
import pg from 'pg';
import type { Site } from '../moves/site';

export const passwordOf = (role: string) => `${role}-pass-word`;
export const loginOf = (role: string) => ({ user: role, password: passwordOf(role) });

export async function createRoles(cluster: Cluster, roles: Record<string, string>) {
  const sql = Object.entries(roles).map(
    ([role, more]) => `CREATE ROLE ${role} LOGIN PASSWORD '${passwordOf(role)}' ${more}`,
  );
  for (const { primary } of cluster.shards) await primary.query(sql.join('; '));
}

export function urlAs(site: Pick<Site, 'cluster' | 'database'>, role: string, node: string) {
  const { host, port } = site.cluster.node(node).options;
  return `postgres://${role}:${passwordOf(role)}@${host}:${port}/${site.database}`;
}

/** A session of that role, straight to one server. */
export async function sessionAs<T>(site: Site, role: string, node: string, work: (client: pg.Client) => Promise<T>) {
  const client = new pg.Client({ connectionString: urlAs(site, role, node) }).on('error', () => undefined);
  await client.connect();
  try {
    return await work(client);
  } finally {
    await client.end();
  }
}

/** The rows of the last statement, or the SQLSTATE. */
export function runAs(site: Site, role: string, node: string, sql: string, values?: unknown[]) {
  return sessionAs(site, role, node, (client) =>
    client.query(sql, values).then(
      (result) => [result].flat().at(-1).rows,
      ({ code }) => code,
    ),
  );
}

/** Sends each statement through `intercept`, which may hold it back. */
export function interceptedClient(intercept: (text: string, send: () => void) => void) {
  return class extends pg.Client {
    query(config, ...rest) {
      if (!config.callback) return super.query(config, ...rest);
      intercept(config.text, () => super.query(config));
      return config;
    }
  };
}
