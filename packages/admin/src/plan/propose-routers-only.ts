import type { AdminConnection } from '@pgyard/connection';
import type { RoutersOnly } from '@pgyard/shard-map';

export interface RoutersOnlyProposal {
  /** The config's `routersOnly`. Empty if it gets none. */
  readonly kinds: readonly RoutersOnly[];
  readonly reason: string;
}

const ROLE_SQL = `SELECT current_user AS role, current_setting('is_superuser')::boolean AS "isSuperuser"`;

/** `plan` only reads, so unlike `init` it cannot try whether a hosted server lets this role create an event trigger. */
export async function proposeRoutersOnly(db: AdminConnection): Promise<RoutersOnlyProposal> {
  const { role, isSuperuser } = await db.transaction(() => db.row<{ role: string; isSuperuser: boolean }>(ROLE_SQL));
  if (isSuperuser) {
    const reason =
      'The shards will refuse DDL that does not come through pgyard, since it would change only one of them. Run migration tools with "pgyard run -- COMMAND".';
    return { kinds: ['ddl'], reason };
  }
  const reason = `"routersOnly": ["ddl"] is left out: it needs an event trigger, and the role "${role}" is no superuser. Pools and "pgyard doctor" will report DDL that reaches only some shards. If your provider allows event triggers, add it and try "pgyard init --dry-run".`;
  return { kinds: [], reason };
}
