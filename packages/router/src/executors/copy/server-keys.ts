import type { KeyType, ShardKey } from '@pgyard/shard-map';
import { isTimeKeyType, keyTextSql, SQL_TYPES, storedKeyOf } from '@pgyard/shard-map/internal';
import { withControl } from '../../cluster/nodes/control';
import type { Lease } from '../../cluster/nodes/lease';

/** The key that each text stands for. One that is no value of the key's type is left out. */
export type ServerKeys = (texts: readonly string[]) => Promise<ReadonlyMap<string, ShardKey>>;

/** All that decides how a session reads a time. */
const SETTINGS = ['TimeZone', 'DateStyle', 'timezone_abbreviations'];
const SETTINGS_SQL = `select ${SETTINGS.map((name) => `pg_catalog.current_setting('${name}')`).join(', ')}`;
/** Older servers cannot test a value. Nor can their COPY skip a bad one, so the cast's error is the right outcome. */
const CAN_TEST_INPUT = 160_000;

/**
 * Has a server read the keys that the router cannot. The client's own connections will be busy with the COPY, so
 * another takes on its settings for the length of each statement.
 */
export async function serverKeys({ connection, node }: Lease, type: KeyType, version: number): Promise<ServerKeys> {
  const [settings = []] = isTimeKeyType(type) ? await connection.rows(SETTINGS_SQL) : [];
  const conditions = [
    ...settings.map((_, at) => `(select pg_catalog.set_config('${SETTINGS[at]}', $${at + 2}, true)) is not null`),
    ...(version >= CAN_TEST_INPUT ? [`pg_catalog.pg_input_is_valid(written, '${SQL_TYPES[type]}')`] : []),
  ];
  // Only CASE fixes the order in which they are evaluated.
  const key = conditions.reduceRight((then, when) => `case when ${when} then ${then} end`, keyTextSql(type, 'written'));
  const sql = `select written, ${key} from pg_catalog.unnest($1::pg_catalog.text[]) written`;
  return async (texts) => {
    const keys = new Map<string, ShardKey>();
    const rows = await withControl(node, (control) => control.rows(sql, [[...new Set(texts)], ...settings]));
    for (const [written, stored] of rows) {
      const read = typeof stored === 'string' ? storedKeyOf(type, stored) : undefined;
      if (read !== undefined) keys.set(written ?? '', read);
    }
    return keys;
  };
}
