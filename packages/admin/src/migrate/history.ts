import type { PoolClient } from '@pgyard/router';

/**
 * - `applied`: all of the file has run, and `checksum` is that of its text.
 * - `partial`: its first `steps` have run, and `checksum` is theirs.
 * - `running`: likewise, and the next step, which has no transaction, may have run too.
 */
export interface HistoryEntry {
  readonly name: string;
  readonly state: 'applied' | 'partial' | 'running';
  readonly steps: number;
  readonly checksum: string;
}

// In the application's own schema, where a role that may run migrations may create it.
const LOCATE = `
  SELECT found IS NOT NULL AS "exists", pg_catalog.quote_ident(coalesce(
    (SELECT nspname FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace WHERE c.oid = found),
    pg_catalog.current_schema(), 'public')) || '.pgyard_migrations' AS "table"
  FROM pg_catalog.to_regclass('pgyard_migrations') found`;

/** The table on the home shard that says which files have run. */
export class History {
  private constructor(
    private readonly client: PoolClient,
    private readonly table: string,
    private readonly exists: boolean,
  ) {}

  static async open(client: PoolClient): Promise<History> {
    const [found] = (await client.query<{ exists: boolean; table: string }>(LOCATE)).rows;
    return new History(client, found?.table ?? '', found?.exists === true);
  }

  async entries(): Promise<HistoryEntry[]> {
    if (!this.exists) return [];
    return (await this.client.query<HistoryEntry>(`SELECT name, state, steps, checksum FROM ${this.table}`)).rows;
  }

  async create(): Promise<void> {
    if (this.exists) return;
    await this.client.query(`CREATE TABLE IF NOT EXISTS ${this.table} (
      name text PRIMARY KEY, state text NOT NULL, steps integer NOT NULL, checksum text NOT NULL,
      applied_at timestamptz NOT NULL DEFAULT pg_catalog.now())`);
  }

  async record({ name, state, steps, checksum }: HistoryEntry): Promise<void> {
    await this.client.query(
      `INSERT INTO ${this.table} (name, state, steps, checksum) VALUES ($1, $2, $3, $4)
       ON CONFLICT (name) DO UPDATE SET state = $2, steps = $3, checksum = $4, applied_at = DEFAULT`,
      [name, state, steps, checksum],
    );
  }
}
