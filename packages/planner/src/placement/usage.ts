import type { KeyType, ShardedPlacement, ShardMap } from '@pgyard/shard-map';
import { keyTypeOfColumn } from '@pgyard/shard-map/internal';
import { attributeCalls } from '../analyse/attribute-calls';
import { isAdvisoryLock, isHarmless, runsSql } from '../analyse/built-ins';
import { definitionsOf } from '../schema/named-objects';
import type { Relation, Routine, RoutineBody, Schema } from '../schema/schema';
import type { SchemaSnapshot } from '../schema/schema-snapshot';
import { isTemporarySchema, type QualifiedName } from '../sql/names';
import { referencesOf, type References } from '../sql/references';
import { placementOf } from './placement';
import { ancestryOf } from './parents';

/** A way of placing keys. Tables that share one are co-located. */
export interface KeySpace {
  readonly placement: ShardedPlacement;
  readonly type: KeyType;
}

export type Declarations = ReadonlyMap<string, 'local' | 'home'>;

/** Functions whose names begin so tell about the server that they run on, or take OIDs, which differ by shard. */
const SERVER_BOUND_PREFIXES = [
  'pg_',
  'txid_',
  'to_reg',
  'has_',
  'lo_',
  'obj_description',
  'col_description',
  'format_type',
];
const SAME_EVERYWHERE = new Set([
  'pg_backend_pid',
  'pg_typeof',
  'pg_column_size',
  'pg_size_pretty',
  'pg_size_bytes',
  'set_config',
]);

export function keySpaceOf(relation: Relation, map: ShardMap): KeySpace | undefined {
  const placement = placementOf(relation, map);
  if (placement.kind !== 'sharded') return undefined;
  const type = keyTypeOfColumn(relation.columns.find(({ name }) => name === placement.key));
  return type && { placement, type };
}

/** Which kinds of table some SQL may use, directly or through views, policies and functions. Each string says why. */
export class Usage {
  readonly keySpaces: KeySpace[] = [];
  /** Like `home`, but a notification does not count, since one from a function is relayed. */
  homeForRows: string | undefined;
  private notifies: string | undefined;
  /** A function that may read or write sharded tables, where no planner can see it. */
  hidden: string | undefined;
  /** A function that may change a reference table, and would change one copy only. */
  writesReference: string | undefined;
  /** The reference tables that such functions may change. */
  readonly changedCopies: Relation[] = [];
  changesSettings = false;
  readsSettings = false;
  /** It calls a function that is declared `'local'`. */
  trustsLocal = false;
  readonly homeTables: string[] = [];
  readonly shardedTables: string[] = [];
  private readonly seen = new Set<Relation | Routine>();
  private readonly seenInFunctions = new Set<Relation | Routine>();

  constructor(
    private readonly schema: SchemaSnapshot,
    private readonly map: ShardMap,
    private readonly declared: Declarations,
  ) {}

  get home(): string | undefined {
    return this.homeForRows ?? this.notifies;
  }

  isDeclared(routine: Routine): boolean {
    return this.declarationOf(routine) !== undefined;
  }

  references(references: References, within?: string, schema: Schema = this.schema): this {
    for (const name of references.relations) {
      const relation = schema.relation(name);
      if (!relation) continue;
      this.relation(relation, within);
      for (const called of attributeCalls(relation, references)) {
        this.call(called);
        // The planners take it for a column, and so may run it on any shard.
        if (this.homeTables.length > 0 && this.shardedTables.length > 0)
          this.hidden ??= `${called.name}() is called as a column`;
      }
    }
    for (const name of references.functions) this.call(name);
    for (const name of references.operators) for (const routine of this.schema.operators(name)) this.routine(routine);
    return this;
  }

  call(name: QualifiedName): this {
    for (const routine of this.schema.routines(name)) this.routine(routine);
    return this;
  }

  body(body: RoutineBody, owner: string): this {
    if (body.dynamic) this.hidden ??= `${owner} builds SQL at run time`;
    for (const name of body.names) {
      for (const relation of this.schema.relations({ name })) {
        if (relation.kind === 'other' || relation.schema === 'information_schema') continue;
        const isReference = placementOf(relation, this.map).kind === 'reference';
        if (isReference && body.targets.includes(name)) this.writesReference ??= `${owner} may change "${name}"`;
        if (isReference && body.targets.includes(name)) this.changedCopies.push(relation);
        this.relation(relation, owner);
      }
      this.call({ name });
    }
    return this;
  }

  private relation(relation: Relation, within: string | undefined): void {
    const seen = within ? this.seenInFunctions : this.seen;
    if (seen.has(relation)) return;
    seen.add(relation);
    const placement = placementOf(relation, this.map);
    const keySpace = keySpaceOf(relation, this.map) ?? ancestryOf(relation, this.schema, this.map);
    if (keySpace) this.keySpaces.push(keySpace);
    if (placement.kind === 'sharded') this.shardedTables.push(relation.name);
    if (placement.kind === 'home' && relation.kind === 'table' && !relation.system) this.homeTables.push(relation.name);
    if (placement.kind === 'sharded' && within)
      this.hidden ??= `${within} may use the sharded table "${relation.name}"`;
    if (placement.kind === 'home' && !relation.view) this.homeForRows ??= `"${relation.name}" is on the home shard`;
    this.references(referencesOf(definitionsOf(relation)), within);
  }

  private declarationOf({ schema, name }: Routine): 'local' | 'home' | undefined {
    return this.declared.get(`${schema}.${name}`) ?? this.declared.get(name);
  }

  private routine(routine: Routine): void {
    if (this.seen.has(routine)) return;
    this.seen.add(routine);
    const { schema, name, builtIn, body, volatility } = routine;
    const declared = this.declarationOf(routine);
    if (declared === 'home') this.homeForRows ??= `${name}() is declared to run on the home shard`;
    if (isTemporarySchema(schema)) this.homeForRows ??= `${name}() is temporary`;
    this.trustsLocal ||= declared === 'local';
    if (declared) return;
    this.changesSettings ||= name === 'set_config' || !!body?.settings.length;
    this.readsSettings ||= name === 'current_setting';
    if (body) this.body(body, `${name}()`);
    if (!builtIn || isHarmless(name) || SAME_EVERYWHERE.has(name)) return;
    if (runsSql(name)) this.hidden ??= `${name}() runs SQL`;
    else if (name === 'pg_notify') this.notifies ??= `${name}() uses the state of one server`;
    else if (
      volatility === 'volatile' ||
      isAdvisoryLock(name) ||
      SERVER_BOUND_PREFIXES.some((start) => name.startsWith(start))
    ) {
      this.homeForRows ??= `${name}() uses the state of one server`;
    }
  }
}
