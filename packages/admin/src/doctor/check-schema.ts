import { listedTables, tablesWithWrongTriggers, unenforceableConstraints } from '@pgyard/shard-map/internal';

import { crossingFaults } from '../crossing/crossing-faults';
import { parentKeyFaults } from '../init/check-parent-keys';
import { checkRights } from './check-rights';
import { checkRoutersOnly } from './check-routers-only';
import { readOnly, type Examination } from './examination';
import { persistent } from './persistent';

interface Definition {
  readonly what: string;
  readonly definition: string;
  /** The listed table that it is a part of. */
  readonly table: string | null;
  /** Every shard must have it. A function or a type may be on the home shard alone. */
  readonly isRequired: boolean;
  /** For a stored query, the server's major version: each prints the same query in its own way. */
  readonly printedBy: number | null;
}

interface Difference {
  readonly id: string;
  readonly message: string;
}

const LONGEST_SHOWN = 120;
const MAJOR = `current_setting('server_version_num')::int / 10000`;

// Indexes and constraints go by their definitions: the same statement can give them different names.
const DEFINITIONS_SQL = `
  WITH listed AS (SELECT oid, oid::regclass::text AS name, relrowsecurity FROM pg_class WHERE oid = ANY ($1::oid[])),
  own AS (SELECT oid FROM pg_namespace WHERE nspname !~ '^(pg_|pgyard$|pgyard_|information_schema$)'),
  parts(name, what, definition) AS (
    SELECT name, format('column %I', attname), concat_ws(' ', format_type(atttypid, atttypmod),
        'COLLATE ' || nullif(nullif(attcollation, 0), 100)::regcollation, CASE WHEN attnotnull THEN 'NOT NULL' END,
        CASE WHEN attidentity <> '' THEN 'AS IDENTITY' END,
        CASE WHEN attgenerated <> '' THEN 'GENERATED ' ELSE 'DEFAULT ' END || pg_get_expr(adbin, adrelid))
      FROM listed JOIN pg_attribute ON attrelid = listed.oid AND attnum > 0 AND NOT attisdropped
      LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
    UNION ALL SELECT name, 'the constraint ' || pg_get_constraintdef(c.oid), ''
      FROM listed JOIN pg_constraint c ON conrelid = listed.oid AND contype NOT IN ('n', 't')
    UNION ALL SELECT name, concat('the ', CASE WHEN indisunique THEN 'unique ' END, 'index',
        substring(pg_get_indexdef(indexrelid) FROM ' USING .*')), CASE WHEN indisvalid THEN 'valid' ELSE 'invalid' END
      FROM listed JOIN pg_index ON indrelid = listed.oid JOIN pg_class i ON i.oid = indexrelid
      WHERE i.relname !~* '^pgyard' AND NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = indexrelid AND conrelid = indrelid)
    UNION ALL SELECT name, format('trigger %I', tgname), pg_get_triggerdef(t.oid)
      FROM listed JOIN pg_trigger t ON tgrelid = listed.oid AND NOT tgisinternal AND tgname !~ '^.?PGYARD_'
    UNION ALL SELECT name, format('policy %I', polname),
        concat_ws(' ', polcmd, polpermissive, pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid))
      FROM listed JOIN pg_policy ON polrelid = listed.oid
    UNION ALL SELECT name, 'row security', '' FROM listed WHERE relrowsecurity)
  SELECT what || ' of ' || name AS what, definition, name AS "table", true AS "isRequired", NULL::int AS "printedBy" FROM parts
  UNION ALL SELECT 'table ' || name, (SELECT '(' || string_agg(quote_ident(attname), ', ' ORDER BY attnum) || ')'
      FROM pg_attribute WHERE attrelid = listed.oid AND attnum > 0 AND NOT attisdropped), NULL, true, NULL FROM listed
  UNION ALL SELECT 'function ' || oid::regprocedure, 'of checksum ' || left(encode(sha256(textsend(pg_get_functiondef(oid))), 'hex'), 8), NULL, false,
      CASE WHEN prosqlbody IS NOT NULL THEN ${MAJOR} END
    FROM pg_proc WHERE pronamespace IN (TABLE own) AND prokind IN ('f', 'p')
      AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = pg_proc.oid AND deptype = 'e')
  UNION ALL SELECT 'view ' || oid::regclass, pg_get_viewdef(oid), NULL, false, ${MAJOR}
    FROM pg_class WHERE relkind = 'v' AND relnamespace IN (TABLE own)
  UNION ALL SELECT 'type ' || enumtypid::regtype, string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder), NULL, false, NULL
    FROM pg_enum GROUP BY enumtypid
  UNION ALL SELECT format('extension %I', extname), 'version ' || extversion, NULL, false, NULL FROM pg_extension`;

/** Compares each shard with the home shard. DDL that is being committed just now is waited out. */
export async function checkSchema({ map, primaries, onEach, report }: Examination): Promise<void> {
  const home = primaries.find(({ shard }) => shard === map?.home);
  if (!map || !home || primaries.length < 2) return;
  const differences = await persistent(async () => {
    const all = await onEach(primaries, (session) =>
      readOnly(session, async () => {
        const oids = (await listedTables(session, map)).map(({ oid }) => oid);
        const found = await session.rows<Definition>(DEFINITIONS_SQL, [oids]);
        return new Map(found.map((definition) => [definition.what, definition]));
      }),
    );
    const original = all.get(home);
    return original
      ? [...all].flatMap(([{ shard }, copy]) => compareDefinitions(home.shard, original, shard, copy))
      : [];
  });
  for (const { message } of differences) {
    report('error', message, 'make the shard that is wrong like the other, with DDL sent straight to its primary.');
  }
}

type Definitions = ReadonlyMap<string, Definition>;

export function compareDefinitions(
  home: string,
  original: Definitions,
  shard: string,
  copy: Definitions,
): Difference[] {
  const shown = ({ definition }: Definition): string => {
    const text = definition.replace(/\s+/g, ' ').trim();
    return text.length > LONGEST_SHOWN ? `${text.slice(0, LONGEST_SHOWN)}…` : text;
  };
  return [...new Map([...original, ...copy]).values()].flatMap(({ what, table, isRequired }) => {
    const [here, there] = [original.get(what), copy.get(what)];
    const id = `${shard} ${what}`;
    if (here && there) {
      const message = `${what} is ${shown(here)} on shard ${home}, and ${shown(there)} on shard ${shard}.`;
      return here.definition === there.definition || here.printedBy !== there.printedBy ? [] : [{ id, message }];
    }
    // A missing table is reported once, and not for each of its parts.
    if (!isRequired || (table !== null && !(here ? copy : original).has(`table ${table}`))) return [];
    return [{ id, message: `${what} is on shard ${here ? home : shard}, and not on shard ${here ? shard : home}.` }];
  });
}

export async function checkGuards(examination: Examination): Promise<void> {
  const { map, primaries, onEach, report } = examination;
  if (!map) return;
  await checkRights(examination);
  await checkRoutersOnly(examination);
  await onEach(primaries, async (session, { shard }) => {
    for (const table of await readOnly(session, () => tablesWithWrongTriggers(session, map, shard))) {
      report(
        'error',
        `${table} on shard ${shard} lacks the triggers that its placement calls for, so writes to it go unchecked.`,
        'run "pgyard init" again, as the owner of the table.',
      );
    }
    for (const fault of await readOnly(session, () => parentKeyFaults(session, map))) report('error', ...fault);
    for (const fault of await readOnly(session, () => crossingFaults(session, map, shard))) report('error', ...fault);
  });
}

export async function checkConstraints({ map, primaries, onEach, report }: Examination): Promise<void> {
  if (!map) return;
  await onEach(primaries, async (session) => {
    for (const { problem, wayOut } of await readOnly(session, () => unenforceableConstraints(session, map))) {
      report('warning', problem, wayOut);
    }
  });
}
