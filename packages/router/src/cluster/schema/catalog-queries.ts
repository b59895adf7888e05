import { FIRST_USER_OID } from '@pgyard/planner';
import {
  claimStateSql,
  columnNamesSql,
  CROSSING_TRIGGER_PREFIX,
  isRelaxedSql,
  placingKeySql,
  GUARD_TRIGGER,
  isCitextSql,
  REFERENCE_TRIGGER,
} from '@pgyard/shard-map/internal';

/** How long a lookup waits for a table that DDL has locked. */
export const LOOKUP_LOCK_TIMEOUT = '250ms';

// The subquery hides the number of names from the planner, which would otherwise spend far longer on JIT than it saves.
const WANTED = 'unnest((select $1::name[])) wanted(name)';
const VISIBLE = 'not pg_is_other_temp_schema';

const ROW_FUNCTIONS = `pg_proc where oid = any(array(select objid from pg_depend
  where refclassid = 'pg_type'::regclass and refobjid = c.reltype and classid = 'pg_proc'::regclass))
  and proargtypes[0] = c.reltype and pronargs - pronargdefaults <= 1`;

const ACTIONS = ['cascade', 'setnull', 'setdefault'].flatMap((action) =>
  ['del', 'upd'].map((event) => `'pg_catalog."RI_FKey_${action}_${event}"'::regproc`),
);
// The arrays keep the planner's estimates, and so the JIT, down.
const REACHED_TRIGGERS = `pg_trigger g where tgrelid <> c.oid and not tgisinternal and tgparentid = 0
  and not starts_with(tgname, 'PGYARD_') and tgrelid = any(array(
    with recursive reached(oid) as (
      select c.oid union select unnest(array(
        select tgconstrrelid from pg_trigger where tgrelid = reached.oid and tgfoid in (${ACTIONS.join()})
        union all select inhrelid from pg_inherits where inhparent = reached.oid)) from reached)
    select oid from reached))`;

// A row of a system catalog gets a new xmin whenever DDL changes it.
const FINGERPRINT = `md5(concat(
  (select string_agg(concat(c.oid, c.xmin, n.xmin,
     (select string_agg(xmin::text, ',' order by attnum) from pg_attribute where attrelid = c.oid),
     (select string_agg(xmin::text, ',' order by oid) from pg_attrdef where adrelid = c.oid),
     (select string_agg(xmin::text, ',' order by oid) from pg_type where oid = any(array(
       select atttypid from pg_attribute where attrelid = c.oid and atttypid >= ${FIRST_USER_OID}))),
     (select string_agg(xmin::text, ',' order by oid) from pg_constraint where conrelid = c.oid),
     (select string_agg(concat(p.xmin, (select string_agg(xmin::text, ',' order by attnum) from pg_attribute
         where attrelid = p.oid and attnum = any(confkey))), ',' order by k.oid)
       from pg_constraint k join pg_class p on p.oid = confrelid where conrelid = c.oid),
     (select string_agg(xmin::text, ',' order by oid) from pg_trigger where tgrelid = c.oid),
    (select string_agg(xmin::text, ',' order by indexrelid) from pg_index where indrelid = c.oid and indisunique),
     (select string_agg(xmin::text, ',' order by oid) from ${REACHED_TRIGGERS}),
     (select string_agg(xmin::text, ',' order by oid) from pg_rewrite where ev_class = c.oid),
     (select string_agg(xmin::text, ',' order by oid) from pg_policy where polrelid = c.oid),
     (select string_agg(xmin::text, ',' order by oid) from ${ROW_FUNCTIONS}),
     (select string_agg(xmin::text, ',' order by inhseqno) from pg_inherits where inhrelid = c.oid)
   ), ';' order by c.oid)
   from pg_class c join pg_namespace n on n.oid = c.relnamespace where c.relname = wanted.name and ${VISIBLE}(n.oid)),
  '/', (select string_agg(concat(oid, xmin), ';' order by oid) from pg_proc where proname = wanted.name),
  '/', (select string_agg(concat(oid, xmin), ';' order by oid) from pg_operator where oprname = wanted.name)))`;

const COLUMNS = `(
  select json_agg(json_strip_nulls(json_build_object(
    'name', a.attname,
    'typeOid', a.atttypid::int8,
    'baseTypeOid', base.oid::int8,
    'baseTypeSql', format_type(base.oid, -1),
    'typeSql', format_type(a.atttypid, a.atttypmod),
    'collationSql', (
      select format('%I.%I', cn.nspname, co.collname) from pg_collation co
      join pg_namespace cn on cn.oid = co.collnamespace where co.oid = a.attcollation and co.collname <> 'default'),
    'nondeterministic', (select true from pg_collation where oid = a.attcollation and not collisdeterministic),
    'maxLength', case when base.oid = 'varchar'::regtype then nullif(base.modifier, -1) - 4 end,
    'precision', case when base.oid in ('timestamp'::regtype, 'timestamptz'::regtype) then nullif(base.modifier, -1) end,
    'isCitext', nullif(${isCitextSql('base.oid')}, false),
    'notNull', a.attnotnull,
    'defaultSql', (select pg_get_expr(adbin, 0) from pg_attrdef where adrelid = c.oid and adnum = a.attnum and a.attgenerated = ''),
    'domainDefaultSql', (select pg_get_expr(typdefaultbin, 0) from pg_type where oid = a.atttypid and not a.atthasdef),
    'hasGrants', case when a.attacl is not null then true end,
    'insertWithheld', (
      select true from pg_attribute other, aclexplode(other.attacl) acl
      where other.attrelid = c.oid and not other.attisdropped and acl.privilege_type = 'INSERT'
        and not has_column_privilege(acl.grantee, c.oid, a.attnum, 'INSERT') limit 1),
    'identity', case a.attidentity when 'a' then 'always' when 'd' then 'by-default' end,
    'sequences', case when a.atthasdef or a.attidentity <> '' then array(
      select s.oid::regclass::text from pg_class s where s.relkind = 'S' and s.oid = any(array(
        select objid from pg_depend where refclassid = 'pg_class'::regclass and refobjid = c.oid and refobjsubid = a.attnum
          and classid = 'pg_class'::regclass and deptype = 'i'
        union all select refobjid from pg_attrdef f join pg_depend on classid = 'pg_attrdef'::regclass and objid = f.oid
          where adrelid = c.oid and adnum = a.attnum and refclassid = 'pg_class'::regclass))) end,
    'generated', a.attgenerated <> ''
  )) order by a.attnum)
  from pg_attribute a, lateral (
    with recursive chain(oid, base, modifier) as (
      select oid, typbasetype, greatest(a.atttypmod, typtypmod) from pg_type where oid = a.atttypid
      union all select t.oid, t.typbasetype, greatest(modifier, t.typtypmod) from chain join pg_type t on t.oid = chain.base)
    select oid, modifier from chain where base = 0) base
  where a.attrelid = c.oid and a.attnum > 0 and not a.attisdropped)`;

const UNIQUE_INDEXES = `array(
  select json_build_object(
    'name', (select relname from pg_class where oid = indexrelid),
    'keys', array(
      select attname from generate_series(0, indnkeyatts - 1) at
      left join pg_attribute on attrelid = c.oid and attnum = indkey[at] order by at),
    'columns', array(
      select attname from pg_attribute where attrelid = c.oid and attnum = any((indkey::int2[])[0:indnkeyatts - 1] || array(
        select refobjsubid::int2 from pg_depend
        where classid = 'pg_class'::regclass and objid = indexrelid and refobjid = c.oid)) order by attnum),
    'isStrict', indpred is null and indimmediate and not exists (
      select from generate_series(0, indnkeyatts - 1) at left join pg_attribute on attrelid = c.oid and attnum = indkey[at]
      where indcollation[at] is distinct from attcollation or not (select opcdefault from pg_opclass where oid = indclass[at])),
    'claims', ${claimStateSql('c.oid', 'indexrelid')})
  from pg_index where indrelid = c.oid and indisunique and indisvalid order by indexrelid)`;

// A key that leads to a partitioned table has a part for each partition, which are left out.
const FOREIGN_KEYS = `array(
  select json_build_object(
    'name', conname, 'columns', ${columnNamesSql('k.conrelid', 'k.conkey')},
    'parent', (select json_build_object('schema', pn.nspname, 'name', p.relname)
      from pg_class p join pg_namespace pn on pn.oid = p.relnamespace where p.oid = confrelid),
    'parentColumns', ${columnNamesSql('k.confrelid', 'k.confkey')},
    'isValidated', convalidated, 'isDeferrable', condeferrable, 'isRelaxed', ${isRelaxedSql('k')})
  from pg_constraint k where conrelid = c.oid and contype = 'f'
    and not exists (select from pg_constraint whole where whole.oid = k.conparentid and whole.conrelid = c.oid)
  order by conname)`;

const SYSTEM = `n.nspname in ('pg_catalog', 'information_schema')`;

const RELATIONS = `(
  select json_agg(json_build_object(
    'oid', c.oid::int8,
    'schema', n.nspname,
    'name', c.relname,
    'kind', case c.relkind when 'r' then 'table' when 'p' then 'table' when 'v' then 'view'
      when 'm' then 'materialized-view' when 'f' then 'foreign-table' when 'S' then 'sequence' else 'other' end,
    'persistence', case c.relpersistence when 'p' then 'permanent' when 'u' then 'unlogged' else 'temporary' end,
    'system', ${SYSTEM},
    'columns', coalesce(${COLUMNS}, '[]'),
    'primaryKey', array(
      select a.attname from pg_constraint k, unnest(k.conkey) with ordinality u(number, position), pg_attribute a
      where k.conrelid = c.oid and k.contype = 'p' and a.attrelid = c.oid and a.attnum = u.number order by u.position),
    'deferrable', array(
      select json_build_object('name', conname, 'isPrimary', contype = 'p') from pg_constraint
      where conrelid = c.oid and condeferrable and contype in ('p', 'u', 'x')),
    'rowSecurity', c.relrowsecurity,
    'ancestors', array(
      with recursive up(oid, depth) as (
        select inhparent, 1 from pg_inherits where inhrelid = c.oid
        union all select inhparent, depth + 1 from up join pg_inherits on inhrelid = up.oid)
      select json_build_object('schema', pn.nspname, 'name', p.relname)
      from up join pg_class p on p.oid = up.oid join pg_namespace pn on pn.oid = p.relnamespace order by depth),
    'triggers', array(
      select json_build_object('schema', fn.nspname, 'name', f.proname, 'events', tgtype, 'isRow', tgtype & 1 = 1,
        'transitionTables', array_remove(array[tgoldtable, tgnewtable], null))
      from pg_trigger g join pg_proc f on f.oid = g.tgfoid join pg_namespace fn on fn.oid = f.pronamespace
      where g.tgrelid = c.oid and not g.tgisinternal and g.tgenabled <> 'D' and fn.nspname <> 'pgyard'),
    'reaches', array(
      select json_build_object('schema', rn.nspname, 'name', r.relname) from pg_class r join pg_namespace rn on rn.oid = r.relnamespace
      where r.oid = any(array(select tgrelid from ${REACHED_TRIGGERS})) order by r.oid),
    'isPartitioned', c.relkind = 'p',
    'hasDeferrableTriggers', exists (select from pg_trigger where tgrelid = c.oid and tgdeferrable and not tgisinternal),
    'hasPlacementTrigger', exists (
      select from pg_trigger where tgrelid = c.oid and tgname in ('${GUARD_TRIGGER}', '${REFERENCE_TRIGGER}') and tgenabled <> 'D'),
    'relocates', exists (select from pg_trigger where tgrelid = c.oid and tgname = '${GUARD_TRIGGER}' and tgnargs > 2),
    'placedBy', ${placingKeySql('c.oid')},
    'foreignKeys', ${FOREIGN_KEYS},
    'isCrossingParent', exists (select from pg_trigger
      where tgrelid = c.oid and starts_with(tgname, '${CROSSING_TRIGGER_PREFIX}') and right(tgname, 7) = '_parent'),
    'referenced', exists (select from pg_trigger where tgrelid = c.oid and tgconstraint in (
      select oid from pg_constraint where oid = tgconstraint and confrelid = c.oid)),
    'cascadedInto', exists (select from pg_constraint
      where conrelid = c.oid and contype = 'f' and (confdeltype not in ('a', 'r') or confupdtype not in ('a', 'r'))),
    'hasStatementTriggers', exists (select from pg_trigger g join pg_proc f on f.oid = g.tgfoid
      where tgrelid = c.oid and not tgisinternal and tgenabled <> 'D' and tgtype & 1 = 0
        and f.pronamespace::regnamespace::text <> 'pgyard'),
    'hasRules', c.relkind <> 'v' and exists (select from pg_rewrite where ev_class = c.oid),
    'rowFunctions', array(select proname from ${ROW_FUNCTIONS}),
    'impliedCalls', array(
      select json_build_object('schema', fn.nspname, 'name', f.proname)
      from (
        select 'pg_attrdef'::regclass, oid from pg_attrdef where adrelid = c.oid
        union all select 'pg_constraint'::regclass, oid from pg_constraint where conrelid = c.oid and contype = 'c'
        union all select 'pg_constraint'::regclass, k.oid
          from pg_attribute a join pg_constraint k on k.contypid = a.atttypid where a.attrelid = c.oid and a.atttypid >= ${FIRST_USER_OID}
      ) owner(classid, objid) join pg_depend d using (classid, objid)
      join pg_proc f on d.refclassid = 'pg_proc'::regclass and f.oid = d.refobjid join pg_namespace fn on fn.oid = f.pronamespace),
    'ruleTables', array(
      select json_build_object('schema', un.nspname, 'name', u.relname)
      from pg_rewrite r join pg_depend d on d.classid = 'pg_rewrite'::regclass and d.objid = r.oid
      join pg_class u on d.refclassid = 'pg_class'::regclass and u.oid = d.refobjid join pg_namespace un on un.oid = u.relnamespace
      where r.ev_class = c.oid and r.ev_type <> '1'),
    'uniqueColumns', array(
      select to_json(array(select attname from pg_attribute where attrelid = c.oid and attnum = any(indkey::int2[])))
      from pg_index where indrelid = c.oid and (indisunique or indisexclusion) and not indisprimary),
    'uniqueIndexes', ${UNIQUE_INDEXES},
    'checkSql', array(
      select pg_get_expr(conbin, c.oid) from pg_constraint where conrelid = c.oid and contype = 'c'
      union all select pg_get_expr(conbin, 0) from pg_attribute a join pg_constraint on contypid = a.atttypid
        where a.attrelid = c.oid and a.atttypid >= ${FIRST_USER_OID} and contype = 'c'),
    'hasChildren', c.relkind = 'r' and c.relhassubclass,
    'viewSql', case when c.relkind = 'v' and not ${SYSTEM} then pg_get_viewdef(c.oid) end,
    'securityInvoker', coalesce(
      (select option_value::bool from pg_options_to_table(c.reloptions) where option_name = 'security_invoker'), false),
    'policySql', array(
      select sql from pg_policy, unnest(array[pg_get_expr(polqual, c.oid), pg_get_expr(polwithcheck, c.oid)]) sql
      where polrelid = c.oid and sql is not null)
  ))
  from pg_class c join pg_namespace n on n.oid = c.relnamespace where c.relname = wanted.name and ${VISIBLE}(n.oid))`;

const KEY_TYPE_OIDS = `'{int2,int4,int8,text,varchar,uuid,date,timestamp,timestamptz}'::regtype[]::oid[]
  || array(select oid from pg_type where typname = 'citext')`;
// The planner knows what citext's own operators mean.
const IS_CITEXT_MEMBER = `exists (select from pg_depend where classid = 'pg_proc'::regclass and objid = p.oid
  and deptype = 'e' and refobjid = (select oid from pg_extension where extname = 'citext'))`;

function routines(condition: string): string {
  return `(
  select json_agg(json_build_object(
    'schema', n.nspname,
    'name', p.proname,
    'kind', case p.prokind when 'f' then 'function' when 'a' then 'aggregate' when 'w' then 'window' else 'procedure' end,
    'volatility', case p.provolatile when 'i' then 'immutable' when 's' then 'stable' else 'volatile' end,
    'returnsSet', p.proretset,
    'builtIn', p.oid < ${FIRST_USER_OID},
    'takesKeys', p.proargtypes::oid[] <@ (${KEY_TYPE_OIDS}) and not ${IS_CITEXT_MEMBER},
    'language', case when p.prokind = 'a' then 'sql' else l.lanname end,
    'definition', case when p.oid >= ${FIRST_USER_OID} and p.prokind <> 'a' and l.lanname in ('sql', 'plpgsql')
      then pg_get_functiondef(p.oid) end,
    'source', case
      when p.oid < ${FIRST_USER_OID} then null
      when p.prokind = 'a' then (
        select concat_ws(' ', aggtransfn, nullif(aggfinalfn::oid, 0)::regproc) from pg_aggregate where aggfnoid = p.oid)
      when l.lanname in ('c', 'internal') then null
      else concat_ws(E'\\n;', coalesce(pg_get_function_sqlbody(p.oid), p.prosrc), pg_get_expr(p.proargdefaults, 0)) end
  ))
  from pg_proc p join pg_namespace n on n.oid = p.pronamespace join pg_language l on l.oid = p.prolang
  where ${condition} and ${VISIBLE}(n.oid))`;
}

/** Under these the server prints every name qualified, and every constant so that any session reads it back exactly. */
const LOOKUP_SETTINGS = Object.entries({
  search_path: `''`,
  DateStyle: `'ISO'`,
  IntervalStyle: `'iso_8601'`,
  extra_float_digits: `'3'`,
  standard_conforming_strings: `'on'`,
  lock_timeout: `coalesce($2, current_setting('lock_timeout'))`,
});

/**
 * All objects that bear the names in $1, as JSON. It puts the settings back, since it may run inside a client's
 * transaction. $2 is the lock_timeout.
 */
export const LOOKUP_SQL = `
with saved as materialized (select array[${LOOKUP_SETTINGS.map(([name]) => `current_setting('${name}')`).join()}] old),
cleared as materialized (
  select old, ${LOOKUP_SETTINGS.map(([name, value]) => `set_config('${name}', ${value}, true)`).join()} from saved),
found as materialized (
  select old, (
    select json_agg(json_build_object(
      'name', wanted.name,
      'fingerprint', ${FINGERPRINT},
      'relations', coalesce(${RELATIONS}, '[]'),
      'routines', coalesce(${routines('p.proname = wanted.name')}, '[]'),
      'operators', coalesce(${routines(
        `p.oid = any(array(select oprcode::oid from pg_operator where oprname = wanted.name and oid >= ${FIRST_USER_OID}))`,
      )}, '[]')))
    from ${WANTED}) objects
  from cleared)
select objects, ${LOOKUP_SETTINGS.map(([name], index) => `set_config('${name}', old[${index + 1}], true)`).join()}
from found`;

/** For each name in $1, a value that changes when DDL changes an object of that name. Takes no table locks. */
export const FINGERPRINTS_SQL = `select wanted.name, ${FINGERPRINT} from ${WANTED}`;

export const SEARCH_PATH_SQL = 'select pg_catalog.to_json(pg_catalog.current_schemas(true))';
