import { FIRST_UNFIXED_OID, serverError, type RawClient } from '@pgyard/router/internal';

/** What the home shard says of a type. */
export interface Type {
  readonly oid: number;
  /** As SQL that means it on every shard, whatever the search_path. */
  readonly name: string;
  /** The SQL name of its binary output function, if it has one. */
  readonly send: string | undefined;
  /** The C name of that function, if it is built in. Types with the same one have the same binary format. */
  readonly format: string | undefined;
  readonly isPseudo: boolean;
  /** Set for an array. */
  readonly element: Type | undefined;
}

const TYPES_SQL = `
  with wanted as (select pg_catalog.unnest($1::pg_catalog.oid[]) as oid)
  select t.oid, pg_catalog.format('%I.%I', n.nspname, t.typname),
    case when p.oid is not null then pg_catalog.format('%I.%I', pn.nspname, p.proname) end,
    case when l.lanname = 'internal' then p.prosrc end, t.typtype = 'p', e.oid
  from pg_catalog.pg_type t join pg_catalog.pg_namespace n on n.oid = t.typnamespace
  left join pg_catalog.pg_type e on e.oid = t.typelem and e.typarray = t.oid
  left join pg_catalog.pg_proc p on p.oid = t.typsend
  left join pg_catalog.pg_namespace pn on pn.oid = p.pronamespace
  left join pg_catalog.pg_language l on l.oid = p.prolang
  where t.oid in (select oid from wanted union select a.typelem from pg_catalog.pg_type a join wanted using (oid))
  order by e.oid nulls first`;

/** Those whose OIDs are the same on every server. There are some two hundred. */
const builtIn = new Map<number, Type>();

/** The types with these OIDs, in their order. Only users' types are asked for each time. */
export async function typesOf(client: RawClient, oids: readonly number[]): Promise<Type[]> {
  const missing = [...new Set(oids.filter((oid) => !builtIn.has(oid)))];
  const found = new Map<number, Type>();
  for (const [id, name, send, format, isPseudo, of] of missing.length ? await client.ask(TYPES_SQL, [missing]) : []) {
    const [oid, element] = [Number(id), found.get(Number(of))];
    const own = { oid, send: send ?? undefined, format: format ?? undefined, isPseudo: isPseudo === 't', element };
    // The planner knows an array of keys by its brackets.
    const type = { ...own, name: element ? `${element.name}[]` : (name ?? '') };
    found.set(oid, type);
    if (oid < FIRST_UNFIXED_OID) builtIn.set(oid, type);
  }
  return oids.map((oid) => {
    const type = builtIn.get(oid) ?? found.get(oid);
    if (!type) throw serverError('42704', `type with OID ${oid} does not exist`);
    return type;
  });
}
