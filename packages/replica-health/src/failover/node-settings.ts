import type { AdminConnection } from '@pgyard/connection';
import { YardError } from '@pgyard/errors';
import pg from 'pg';
import { waitUntil } from './poll';

/** Null takes a setting out of postgresql.auto.conf. */
export type SettingValues = Readonly<Record<string, string | null>>;

/** Holds, as JSON, the values that `overrideSettings` replaced. It is on the node, so any monitor can restore them. */
export const ORIGINALS_SETTING = 'pgyard.borrowed';

/** ALTER SYSTEM, in the order given. Resolves once the server has reloaded. */
export async function alter(connection: AdminConnection, values: SettingValues): Promise<void> {
  const [pinned] = await connection.rows<{ name: string }>(
    `select name from pg_settings where source = 'command line' and setting <> $1::jsonb ->> name`,
    [values],
  );
  if (pinned) {
    throw new YardError(
      'PGYARD_SETTING_PINNED',
      `${connection.label}: ${pinned.name} is set on the server's command line, so it cannot be changed.`,
      'move it to postgresql.conf.',
    );
  }
  for (const [name, value] of Object.entries(values)) {
    // Before version 17, ALTER SYSTEM takes only those settings of our own that the session has heard of.
    if (name.includes('.')) await connection.rows(`select set_config($1, '', true)`, [name]);
    await connection.rows(
      `alter system set ${pg.escapeIdentifier(name)} to ${value === null ? 'default' : pg.escapeLiteral(value)}`,
    );
  }
  const { loaded } = await connection.row<{ loaded: string }>(
    'select pg_conf_load_time()::text as loaded, pg_reload_conf()',
  );
  await waitUntil(connection, 'pg_conf_load_time()::text <> $1', [loaded], 'reload its settings');
}

/** Like `alter`, but keeps the old values for `restoreSettings`. */
export async function overrideSettings(connection: AdminConnection, values: SettingValues): Promise<void> {
  const stored = await storedSettings(connection);
  const before = Object.fromEntries(Object.keys(values).map((name) => [name, stored.get(name) ?? null]));
  await alter(connection, { [ORIGINALS_SETTING]: JSON.stringify({ ...before, ...originalsIn(stored) }), ...values });
}

export async function restoreSettings(connection: AdminConnection): Promise<void> {
  await alter(connection, { ...originalsIn(await storedSettings(connection)), [ORIGINALS_SETTING]: null });
}

export function originalsIn(stored: ReadonlyMap<string, string>): SettingValues {
  return JSON.parse(stored.get(ORIGINALS_SETTING) ?? '{}') as SettingValues;
}

async function storedSettings(connection: AdminConnection): Promise<Map<string, string>> {
  const rows = await connection.rows<{ name: string; setting: string }>(
    `select name, setting from pg_file_settings where sourcefile like '%postgresql.auto.conf' order by seqno`,
  );
  return new Map(rows.map(({ name, setting }) => [name, setting]));
}
