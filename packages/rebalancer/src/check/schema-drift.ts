import type { Findings } from '@pgyard/admin';
import type { ShardMap } from '@pgyard/shard-map';
import { listedTables, SOURCE_DIGEST_SQL } from '@pgyard/shard-map/internal';

import type { MoverConnection } from '../cluster/mover-connection';

interface Item {
  readonly name: string;
  readonly definition: string;
  /** Rows would be stored, or writes treated, differently without it. */
  readonly matters: boolean;
}

const MAX_SHOWN = 5;
const OURS = `NOT IN ('pgyard'::text, 'pg_catalog', 'information_schema')`;

const OUTLINE_SQL = `
  WITH t AS (SELECT *, oid::regclass::text AS name FROM pg_class WHERE oid = ANY ($1::oid[]))
  SELECT 'table ' || name AS name, true AS matters,
    concat_ws(' ', relkind, pg_get_partkeydef(oid), pg_get_expr(relpartbound, oid), relrowsecurity, relforcerowsecurity,
      ARRAY(SELECT quote_ident(attname) FROM pg_attribute WHERE attrelid = t.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum)
    ) AS definition FROM t
  UNION ALL SELECT format('column %s.%I', name, attname), true,
    concat_ws(' ', format_type(atttypid, atttypmod), attcollation::regcollation, attnotnull, attidentity, attgenerated,
      (SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = attrelid AND adnum = attnum),
      ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid IN (atttypid, (SELECT typelem FROM pg_type WHERE oid = atttypid))
        ORDER BY enumsortorder))
    FROM t JOIN pg_attribute ON attrelid = t.oid AND attnum > 0 AND NOT attisdropped
  UNION ALL SELECT format('constraint %s of %s', pg_get_constraintdef(k.oid), name), true, ''
    FROM t JOIN pg_constraint k ON conrelid = t.oid AND contype NOT IN ('n', 't') AND conparentid = 0
  UNION ALL SELECT 'index ' || indexrelid::regclass, indisunique, pg_get_indexdef(indexrelid)
    FROM t JOIN pg_index ON indrelid = t.oid JOIN pg_class i ON i.oid = indexrelid
    WHERE i.relname NOT LIKE 'pgyard\\_move\\_%' AND NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = indexrelid AND conrelid = t.oid)
  UNION ALL SELECT format('trigger %I of %s', tgname, name), true, pg_get_triggerdef(g.oid)
    FROM t JOIN pg_trigger g ON tgrelid = t.oid AND NOT tgisinternal JOIN pg_proc f ON f.oid = tgfoid
    WHERE f.pronamespace::regnamespace::text <> 'pgyard'
  UNION ALL SELECT format('policy %I of %s', polname, name), true,
    concat_ws(' ', polcmd, polpermissive, pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid))
    FROM t JOIN pg_policy ON polrelid = t.oid
  UNION ALL SELECT 'the rights on ' || name, false,
    ARRAY(SELECT item::text FROM unnest(coalesce(relacl, acldefault('r', relowner))) item ORDER BY 1)::text FROM t
  UNION ALL SELECT 'view ' || oid::regclass, false, '' FROM pg_class
    WHERE relkind = 'v' AND relpersistence <> 't' AND relnamespace::regnamespace::text ${OURS}
  UNION ALL SELECT 'function ' || oid::regprocedure, false, ${SOURCE_DIGEST_SQL} FROM pg_proc
    WHERE pronamespace::regnamespace::text ${OURS} AND pronamespace::regnamespace::text NOT LIKE 'pg\\_temp%'`;

/** Refuses differences in the listed tables, and warns of those in indexes, rights, views and functions. */
export async function checkSchemaDrift(
  source: MoverConnection,
  target: MoverConnection,
  map: ShardMap,
  findings: Findings,
): Promise<void> {
  const [ours, theirs] = await Promise.all([outline(source, map), outline(target, map)]);
  const differing = [...ours.values()].filter(({ name, definition }) => theirs.get(name)?.definition !== definition);
  const extra = [...theirs.values()].filter(({ name, matters }) => matters && !ours.has(name));
  const describe = (items: readonly Item[]): string => {
    const shown = items.slice(0, MAX_SHOWN).map(({ name }) => {
      return `${name} ${!theirs.has(name) ? 'is missing' : ours.has(name) ? 'is not the same' : 'is only there'}`;
    });
    const more = items.length > MAX_SHOWN ? `; and ${items.length - MAX_SHOWN} more` : '';
    return `the schema on ${target.label} differs from that on ${source.label}: ${shown.join('; ')}${more}.`;
  };
  const serious = [...differing, ...extra].filter(({ matters }) => matters);
  if (serious.length > 0) {
    findings.refuse('PGYARD_SHARDS_DIFFER', describe(serious), 'apply the same migrations to both.');
  } else if (differing.length > 0) findings.warn(describe(differing));
}

async function outline(server: MoverConnection, map: ShardMap): Promise<Map<string, Item>> {
  const tables = (await listedTables(server, map)).filter(({ placement }) => placement.kind !== 'home');
  const items = await server.rows<Item>(OUTLINE_SQL, [tables.map(({ oid }) => oid)]);
  return new Map(items.map((item) => [item.name, item]));
}
