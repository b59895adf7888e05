import { FIRST_USER_OID } from '@pgyard/planner';
import type { Topology } from '../map/topology';
import { withControl } from '../nodes/control';
import type { Node } from '../nodes/node';
import type { Shard } from '../nodes/shard';

// Of the row types, only those of the tables that the map lists: a database may have very many others.
const OIDS_SQL = `
  select t.oid, pg_catalog.format('type %I.%I', n.nspname, t.typname)
  from pg_catalog.pg_type t join pg_catalog.pg_namespace n on n.oid = t.typnamespace
  left join pg_catalog.pg_type element on element.oid = t.typelem
  left join pg_catalog.pg_class c on c.oid = coalesce(element.typrelid, t.typrelid)
  where t.oid >= ${FIRST_USER_OID} and (c.oid is null or c.relkind in ('c', 'v') or c.relname = any($1))
  union all
  select c.oid, pg_catalog.format('table %I.%I', n.nspname, c.relname)
  from pg_catalog.pg_class c join pg_catalog.pg_namespace n on n.oid = c.relnamespace
  where c.oid >= ${FIRST_USER_OID} and (c.relkind = 'v' or c.relname = any($1))`;

/** From a shard's OIDs to the home shard's. */
export type OidTable = ReadonlyMap<number, number>;

/**
 * Enums and other types have different OIDs on each shard. Results show the home shard's, which are the ones that the
 * application looked up for its type parsers.
 */
export class HomeOids {
  private tables = new WeakMap<Shard, OidTable>();
  private loading = new WeakMap<Shard, Promise<OidTable>>();

  constructor(private readonly topology: Pick<Topology, 'home' | 'map'>) {}

  peek(shard: Shard): OidTable | undefined {
    return this.tables.get(shard);
  }

  /** Never rejects: without the home shard, the OIDs stay as they were last known. */
  load(shard: Shard, node: Node): Promise<OidTable> {
    const { tables, loading } = this;
    let pending = loading.get(shard);
    if (pending) return pending;
    pending = this.read(node)
      .catch(() => tables.get(shard) ?? new Map<number, number>())
      .then((table) => {
        tables.set(shard, table);
        loading.delete(shard);
        return table;
      });
    loading.set(shard, pending);
    return pending;
  }

  forget(): void {
    this.tables = new WeakMap();
    this.loading = new WeakMap();
  }

  private async read(node: Node): Promise<OidTable> {
    const { home, map } = this.topology;
    const homeNode = home.anyNode();
    if (!homeNode) throw new Error('the home shard is away');
    const names = map?.tables.map(({ name }) => name) ?? [];
    const [there, atHome] = await Promise.all(
      [node, homeNode].map((one) => withControl(one, (connection) => connection.rows(OIDS_SQL, [names]))),
    );
    const byName = new Map(atHome?.map(([oid, name]) => [name, Number(oid)]));
    return new Map(there?.map(([oid, name]) => [Number(oid), byName.get(name) ?? Number(oid)]));
  }
}
