import { CLAIM_LOG } from './claim-log-sql';
import { CLAIM_NOTES } from './claim-note-sql';
import { PLAIN_CLAIM_NOTES } from './claim-plain-sql';
import { CLAIM_PROBES } from './claim-probe-sql';
import { CLAIM_STORE } from './claim-store-sql';
import { USED_IDS } from './used-ids-sql';
import { DECISIONS } from './decision-sql';
import { MOVES } from './move-sql';
import { REFERENCE_CHANGES } from './reference-sql';
import { ROLES, rolesOf } from './role-sql';
import { OWN_PATH, unlessColumn, type SupportFunction, type SupportPart } from './support-part';
import { CROSSING_KEYS } from './crossing-sql';
import { GUARD } from './guard-sql';
import { RELAY } from './relay-sql';
import { RELOCATION } from './relocation-sql';
import { ROUTERS_ONLY } from './routers-only-sql';
import { WORK_LOG } from './work-log-sql';

// A false report could get a transaction cancelled, or hide its deadlock.
const WAITS: SupportPart = {
  tables: `
    CREATE UNLOGGED TABLE IF NOT EXISTS pgyard.wait (id text PRIMARY KEY, backends text[] NOT NULL, reported_at timestamptz NOT NULL);
    ${unlessColumn('pgyard.wait', 'login', 'ALTER TABLE pgyard.wait ADD login name, ADD is_shared boolean')}`,
  functions: [
    {
      name: 'report_wait',
      parameters: 'id text, backends text[]',
      attributes: `RETURNS SETOF pgyard.wait LANGUAGE sql ${OWN_PATH}`,
      access: 'definer',
      body: `
        DELETE FROM pgyard.wait WHERE id IN (
          SELECT id FROM pgyard.wait WHERE reported_at < now() - interval '1 minute' FOR UPDATE SKIP LOCKED);
        UPDATE pgyard.wait SET backends = $2, reported_at = now() WHERE id = $1 AND login = session_user;
        INSERT INTO pgyard.wait SELECT $1, $2, now(), session_user, pgyard.reaches_listed(session_user)
        WHERE NOT EXISTS (SELECT FROM pgyard.wait WHERE id = $1) ON CONFLICT DO NOTHING;
        SELECT * FROM pgyard.wait WHERE reported_at > now() - interval '2 seconds' AND (is_shared OR login = session_user)`,
    },
  ],
};

// Inserting into an identity column takes no right on its sequence, so drawing its values must not either.
const IDS: SupportPart = {
  functions: [
    {
      name: 'next_identities',
      parameters: 'target regclass, column_name text, count int',
      attributes: `RETURNS SETOF bigint LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `BEGIN
        IF NOT EXISTS (SELECT FROM ${rolesOf('session_user')} r WHERE has_any_column_privilege(r.oid, target, 'INSERT')) THEN
          RAISE insufficient_privilege USING MESSAGE = format('permission denied for table %s', target);
        END IF;
        IF NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = target AND attname = column_name AND attidentity <> '') THEN
          RAISE insufficient_privilege USING MESSAGE = format('"%s" is not an identity column of %s', column_name, target),
            HINT = 'If the table has just been altered, run the statement again.';
        END IF;
        RETURN QUERY SELECT nextval(pg_get_serial_sequence(target::text, column_name)) FROM generate_series(1, count);
      END`,
    },
  ],
};

const CLAIMS = [CLAIM_NOTES, PLAIN_CLAIM_NOTES, CLAIM_STORE, CLAIM_PROBES, CLAIM_LOG, USED_IDS];
const RELATED_ROWS = [WORK_LOG, CROSSING_KEYS, RELOCATION, RELAY];
// Decisions come last: commits across shards wait from the moment that their table is altered.
const PARTS = [ROLES, WAITS, IDS, GUARD, ROUTERS_ONLY, REFERENCE_CHANGES, MOVES, ...CLAIMS, ...RELATED_ROWS, DECISIONS];

export const SUPPORT_FUNCTIONS = PARTS.flatMap(({ functions }) => functions);

/** The tables and functions that every shard has, whatever the map says. Running it again changes nothing. */
export const SUPPORT_SQL = [
  ...PARTS.flatMap(({ tables }) => tables ?? []),
  ...SUPPORT_FUNCTIONS.map(definitionOf),
].join(';\n');

function definitionOf({ name, parameters, attributes, access, body }: SupportFunction): string {
  const security = access === 'definer' ? 'DEFINER' : 'INVOKER';
  return `CREATE OR REPLACE FUNCTION pgyard.${name}(${parameters}) ${attributes} SECURITY ${security} AS $body$${body}$body$`;
}
