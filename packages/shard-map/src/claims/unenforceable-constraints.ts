import type { Queryable } from '../catalog/catalog';
import type { Placement } from '../map/map-document';
import type { ShardMap } from '../map/shard-map';
import { queryJson } from '../support/catalog-path';
import { LISTED_SQL, listedValues, placementAt } from '../support/listed-tables';
import { canBeChecked, isWaived, uniqueIndexes } from './unique-indexes';
import { columnNamesSql } from '../support/catalog-sql';
import { canRelax, crossingObstacle } from '../support/crossing-triggers';
import { foreignKeys, type ForeignKey } from '../support/foreign-keys';

/** A constraint that each shard can check only against its own rows. */
export interface UnenforceableConstraint {
  readonly kind: 'primary-key' | 'unique' | 'exclusion' | 'foreign-key';
  readonly oid: number;
  readonly table: string;
  readonly name: string;
  readonly problem: string;
  readonly wayOut: string;
}

interface Found extends Pick<UnenforceableConstraint, 'kind' | 'oid' | 'table' | 'name'> {
  readonly entry: number | null;
  /** Those that it compares for equality. */
  readonly columns: readonly string[];
  /** One of them is filled from a sequence or with a new uuid. */
  readonly hasIds?: boolean;
  /** Those of a foreign key whose values are converted to match, as a date is to a timestamp. */
  readonly converted?: readonly string[];
  readonly target?: { readonly table: string; readonly entry: number | null; readonly columns: readonly string[] };
}

const entryOf = (table: string): string => `(SELECT entries ->> ${table}::text FROM known)::int`;
const nameOf = (relation: string): string => `(SELECT relname FROM pg_class WHERE oid = ${relation})`;

// A domain has the send function of its base type.
const CONVERTED_SQL = `ARRAY(
  SELECT a.attname FROM unnest(conkey, confkey) u(own, other), pg_attribute a, pg_attribute b, pg_type s, pg_type t
  WHERE (a.attrelid, a.attnum, b.attrelid, b.attnum, s.oid, t.oid) = (conrelid, own, confrelid, other, a.atttypid, b.atttypid)
    AND s.typsend::oid <> t.typsend::oid AND s.typcategory <> 'N'
    AND NOT ARRAY[s.typsend, t.typsend]::oid[] <@ '{textsend,varcharsend}'::regproc[]::oid[])`;

const CONSTRAINTS_SQL = `${LISTED_SQL},
  known AS (
    SELECT json_object_agg(oid, entry) AS entries, array_agg(oid) AS oids,
      array_agg(oid) FILTER (WHERE $3::name[] IS NULL OR names && $3) AS asked
    FROM listed)
  SELECT json_build_object(
    'kind', CASE WHEN indisprimary THEN 'primary-key' WHEN indisunique THEN 'unique' ELSE 'exclusion' END,
    'oid', indexrelid::int8, 'table', ${nameOf('indrelid')}, 'name', ${nameOf('indexrelid')}, 'entry', ${entryOf('indrelid')},
    'columns', ${columnNamesSql(
      'indrelid',
      `CASE WHEN indisunique THEN (indkey::int2[])[0:indnkeyatts - 1] ELSE ARRAY(
        SELECT u.number FROM pg_constraint, unnest(conkey, conexclop) u(number, operator)
        WHERE conrelid = indrelid AND conindid = indexrelid AND (SELECT oprname = '=' FROM pg_operator WHERE oid = u.operator)) END`,
    )},
    'hasIds', EXISTS (
      SELECT FROM pg_attribute LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
      WHERE attrelid = indrelid AND attnum = ANY ((indkey::int2[])[0:indnkeyatts - 1]) AND attgenerated = '' AND (
        attidentity <> '' OR pg_get_expr(adbin, 0) ~ '(nextval|gen_random_uuid|uuid_generate_v[147](mc)?|uuidv[47])\\('))
  )::text AS found
  FROM pg_index WHERE indrelid = ANY ((SELECT asked FROM known)::oid[]) AND (indisunique OR indisexclusion)
    AND NOT (SELECT relispartition FROM pg_class WHERE oid = indexrelid)
  UNION ALL
  SELECT json_build_object(
    'kind', 'foreign-key', 'oid', k.oid::int8, 'table', ${nameOf('conrelid')}, 'name', conname, 'entry', ${entryOf('conrelid')},
    'columns', ${columnNamesSql('conrelid', 'conkey')}, 'converted', ${CONVERTED_SQL},
    'target', json_build_object(
      'table', ${nameOf('confrelid')}, 'entry', ${entryOf('confrelid')}, 'columns', ${columnNamesSql('confrelid', 'confkey')})
  )::text
  FROM pg_constraint k WHERE contype = 'f' AND conparentid = 0
    AND (ARRAY[conrelid, confrelid] && (SELECT asked FROM known)
      OR ARRAY[conrelid, confrelid] && (SELECT oids FROM known) AND ARRAY[${nameOf('conrelid')}, ${nameOf('confrelid')}] && $3)`;

export const UPGRADE_WAY_OUT = 'run "pgyard upgrade", after which it holds across shards.';

/** Reads one shard's schema. `names` limits it to the constraints that involve tables of those names. */
export async function unenforceableConstraints(
  db: Queryable,
  map: ShardMap,
  names?: readonly string[],
): Promise<UnenforceableConstraint[]> {
  const all = await queryJson<Found>(db, CONSTRAINTS_SQL, [...listedValues(map), names ?? null]);
  const indexes = await uniqueIndexes(db, map, names);
  const holding = new Set(indexes.filter((index) => canBeChecked(index) || isWaived(index)).map(({ oid }) => oid));
  const keys = map.format >= 2 && all.some(({ target }) => target) ? await foreignKeys(db, map) : [];
  const mayRelax = !keys.some(({ kind }) => kind === 'crossing') || (await canRelax(db));
  return all.flatMap((found) => {
    if (map.format >= 2 && found.target) {
      const verdict = judgeCrossingKey(
        keys.find(({ oid }) => oid === found.oid),
        mayRelax,
      );
      return verdict ? [{ kind: found.kind, oid: found.oid, table: found.table, name: found.name, ...verdict }] : [];
    }
    const isFree =
      found.kind === 'exclusion' ? holdsParent(found, keys) : !indexes.some(({ oid }) => oid === found.oid);
    if (map.format >= 2 && isFree) return [];
    const canHold = !found.target && holding.has(found.oid);
    if (canHold && map.format >= 2) return [];
    const { kind, oid, table, name, target } = found;
    const placement = placementAt(map, found.entry);
    const verdict = target
      ? judgeForeignKey(found, target, placement, placementAt(map, target.entry))
      : judgeIndex(found, placement);
    return verdict ? [{ kind, oid, table, name, ...verdict, ...(canHold && { wayOut: UPGRADE_WAY_OUT }) }] : [];
  });
}

type Verdict = Pick<UnenforceableConstraint, 'problem' | 'wayOut'>;

/** What is wrong with a unique or exclusion constraint that lacks the shard key. */
export function lacksShardKey(what: string, table: string, key: string): Verdict {
  return {
    problem: `${what} of "${table}" does not include the shard key "${key}", so it holds only within each shard.`,
    wayOut: `add "${key}" to it, or keep the values that must be unique in an unlisted table, written in the same transaction.`,
  };
}

function judgeIndex({ kind, table, name, columns, hasIds }: Found, placement: Placement): Verdict | undefined {
  if (placement.kind !== 'sharded' || columns.includes(placement.key)) return undefined;
  if (kind === 'primary-key' && hasIds) return undefined;
  const what = kind === 'primary-key' ? 'primary key' : `${kind} constraint`;
  if (placement.parent) {
    return {
      problem: `the ${what} "${name}" of "${table}" holds only within each shard.`,
      wayOut: 'keep the values that it compares in an unlisted table, written in the same transaction.',
    };
  }
  return lacksShardKey(`the ${what} "${name}"`, table, placement.key);
}

/** The rows that it compares have one parent, and so are on one shard. */
function holdsParent({ table, columns }: Found, keys: readonly ForeignKey[]): boolean {
  return keys.some(
    ({ kind, child }) =>
      kind === 'parent' && child.name === table && child.columns.every((name) => columns.includes(name)),
  );
}

function judgeCrossingKey(key: ForeignKey | undefined, mayRelax: boolean): Verdict | undefined {
  if (key?.kind !== 'crossing') return undefined;
  const obstacle = crossingObstacle(key);
  if (mayRelax && !obstacle) return undefined;
  const why = obstacle ?? 'the owner of schema pgyard is not a superuser';
  return {
    problem: `the foreign key "${key.name}" from "${key.child.name}" to "${key.parent.name}" crosses shards, and pgyard cannot enforce it: ${why}.`,
    wayOut: `list "${key.parent.name}" as a reference table, place both tables by the same tenant, or drop the foreign key.`,
  };
}

/** In catalog format 1, where only the shards enforce foreign keys. */
function judgeForeignKey(
  { table, name, columns, converted }: Found,
  target: NonNullable<Found['target']>,
  from: Placement,
  to: Placement,
): Verdict | undefined {
  if (to.kind === 'reference') return undefined;
  const verdict = (why: string, wayOut: string): Verdict => ({
    problem: `the foreign key "${name}" from "${table}" to "${target.table}" ${why}, and a shard sees only its own rows.`,
    wayOut: `${wayOut}, or drop the foreign key.`,
  });
  const asReference = `list "${target.table}" as a reference table`;
  if (to.kind === 'home') return verdict('leads to a table on the home shard', asReference);
  if (from.kind !== 'sharded') return verdict('leads into a sharded table', `shard "${table}" by the same key`);
  if (from.distribution !== to.distribution) {
    return verdict('joins two distributions', `give both tables the same distribution, ${asReference}`);
  }
  if (converted?.includes(from.key)) return verdict('joins two key types', `give both keys one type, ${asReference}`);
  if (columns.some((column, at) => column === from.key && target.columns[at] === to.key)) return undefined;
  return verdict('can cross shards', `make it match "${from.key}" with "${to.key}" too, ${asReference}`);
}
