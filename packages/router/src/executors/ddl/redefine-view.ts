import { unsupported } from '@pgyard/planner';
import type { Site } from './site';

/** What would be lost with the view, or would stop its DROP. */
const OBSTACLE_SQL = `
  select pg_catalog.pg_describe_object(d.classid, d.objid, 0) from pg_catalog.pg_class v
    join pg_catalog.pg_depend d on d.deptype <> 'i' and (d.refclassid, d.refobjid) in (
      ('pg_catalog.pg_class'::pg_catalog.regclass, v.oid), ('pg_catalog.pg_type'::pg_catalog.regclass, v.reltype))
  where v.oid = $1::pg_catalog.regclass
    and not (d.classid = 'pg_catalog.pg_class'::pg_catalog.regclass
      and d.objid in (select indexrelid from pg_catalog.pg_index where indrelid = v.oid))
    and not (d.classid = 'pg_catalog.pg_rewrite'::pg_catalog.regclass
      and d.objid in (select oid from pg_catalog.pg_rewrite where ev_class = v.oid))
  union all
  select 'a grant on the column ' || attname from pg_catalog.pg_attribute
  where attrelid = $1::pg_catalog.regclass and attacl is not null`;

const GRANTEE = `case grantee when 0 then 'public' else grantee::pg_catalog.regrole::pg_catalog.text end`;
const GRANTS = `pg_catalog.aclexplode(coalesce(v.relacl, pg_catalog.acldefault('r', v.relowner)))`;

/** The start of its CREATE, and then the statements that give it back its owner, indexes, comments and grants. */
const PARTS_SQL = `
  with v as (select *, pg_catalog.format('%s.%I', relnamespace::pg_catalog.regnamespace, relname) as name
    from pg_catalog.pg_class where oid = $1::pg_catalog.regclass),
  i as (select indexrelid from pg_catalog.pg_index, v where indrelid = v.oid)
  select v.name,
    pg_catalog.concat(
      pg_catalog.format('create materialized view %s using %I', v.name, (select amname from pg_catalog.pg_am where oid = v.relam)),
      ' with (' || pg_catalog.array_to_string(v.reloptions, ', ') || ')',
      (select pg_catalog.format(' tablespace %I', spcname) from pg_catalog.pg_tablespace where oid = v.reltablespace)),
    pg_catalog.concat_ws(';',
      pg_catalog.format('alter materialized view %s owner to %s', v.name, v.relowner::pg_catalog.regrole),
      (select pg_catalog.string_agg(pg_catalog.pg_get_indexdef(indexrelid), ';') from i),
      (select pg_catalog.string_agg(
          pg_catalog.format('comment on %s %s is %L', case when objsubid > 0 then 'column' else o.type end, o.identity, description), ';')
        from pg_catalog.pg_description, pg_catalog.pg_identify_object(classoid, objoid, objsubid) o
        where classoid = 'pg_catalog.pg_class'::pg_catalog.regclass and (objoid = v.oid or objoid in (table i)))),
    (select pg_catalog.string_agg(pg_catalog.format('grant %s on %s to %s%s', privilege_type, v.name, ${GRANTEE},
      case when is_grantable then ' with grant option' end), ';') from ${GRANTS})
  from v`;

/** Default privileges may have given the new view more than the old one had. */
const GRANTEES_SQL = `select pg_catalog.string_agg(distinct ${GRANTEE}, ', ')
  from pg_catalog.pg_class v, ${GRANTS} where v.oid = $1::pg_catalog.regclass`;

/** Gives a materialized view another query, and leaves it empty. PostgreSQL has no command for that, so it is made anew. */
export async function redefineView(home: Site, view: string, definition: string): Promise<void> {
  const obstacle = await home.value(OBSTACLE_SQL, [view]);
  if (obstacle !== undefined) {
    throw unsupported(
      `the materialized view ${view} was made before its tables were sharded, and must be made anew to get the rows of every shard. But ${obstacle} depends on it.`,
      'drop both, and create them again through the pool (docs/schema-changes.md#materialized-views).',
    );
  }
  const [name, create, restore, grants] = (await home.rows(PARTS_SQL, [view]))[0] ?? [];
  await home.rows(`drop materialized view ${name}; ${create} as ${definition} with no data; ${restore}`);
  await home.rows(`revoke all on ${name} from ${await home.value(GRANTEES_SQL, [name])}; ${grants ?? ''}`);
}
