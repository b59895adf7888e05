import { YardError } from '@pgyard/errors';
import pg from 'pg';
import type { Link } from './link';

/** Null takes a setting out of postgresql.auto.conf. */
export type SettingValues = Readonly<Record<string, string | null>>;

/** JSON: what postgresql.auto.conf held before a passing change. It is kept on the node, so anyone can undo that. */
export const BORROWED_SETTING = 'pgyard.borrowed';

/** ALTER SYSTEM, in the order given. Resolves once the server has reloaded. */
export async function alter(link: Link, values: SettingValues): Promise<void> {
  const [pinned] = await link.rows<{ name: string }>(
    `select name from pg_settings where source = 'command line' and setting <> $1::jsonb ->> name`,
    [values],
  );
  if (pinned) {
    throw new YardError(
      'PGYARD_SETTING_PINNED',
      `${link.label}: ${pinned.name} is set on the server's command line, so it cannot be changed.`,
      'move it to postgresql.conf.',
    );
  }
  for (const [name, value] of Object.entries(values)) {
    // Before version 17, ALTER SYSTEM takes only those settings of our own that the session has heard of.
    if (name.includes('.')) await link.rows(`select set_config($1, '', true)`, [name]);
    await link.rows(
      `alter system set ${pg.escapeIdentifier(name)} to ${value === null ? 'default' : pg.escapeLiteral(value)}`,
    );
  }
  const { loaded } = await link.row<{ loaded: string }>('select pg_conf_load_time()::text as loaded, pg_reload_conf()');
  await link.until('pg_conf_load_time()::text <> $1', [loaded], 'reload its settings');
}

/** Like `alter`, until `giveBack`. */
export async function borrow(link: Link, values: SettingValues): Promise<void> {
  const stored = await storedSettings(link);
  const before = Object.fromEntries(Object.keys(values).map((name) => [name, stored.get(name) ?? null]));
  await alter(link, { [BORROWED_SETTING]: JSON.stringify({ ...before, ...borrowedIn(stored) }), ...values });
}

export async function giveBack(link: Link): Promise<void> {
  await alter(link, { ...borrowedIn(await storedSettings(link)), [BORROWED_SETTING]: null });
}

export function borrowedIn(stored: ReadonlyMap<string, string>): SettingValues {
  return JSON.parse(stored.get(BORROWED_SETTING) ?? '{}') as SettingValues;
}

async function storedSettings(link: Link): Promise<Map<string, string>> {
  const rows = await link.rows<{ name: string; setting: string }>(
    `select name, setting from pg_file_settings where sourcefile like '%postgresql.auto.conf' order by seqno`,
  );
  return new Map(rows.map(({ name, setting }) => [name, setting]));
}
