import { FIRST_USER_OID } from '@pgyard/planner';
import type pg from 'pg';
import type { Lease } from '../../cluster/nodes/lease';
import type { OidTable } from '../../cluster/schema/home-oids';
import type { Answer, Request } from '../../session/request';
import type { Session } from '../../session/session';

/** An OID for which pg has no parser, so that the value stays text. */
const UNPARSED = 0;

/** Gives a result's types and tables the OIDs that they have on the home shard, before pg chooses their parsers. */
export class OidTranslation {
  /** Types that are newer than the table of OIDs, with the shard's own OID for each. */
  unknown: Map<pg.FieldDef, number> | undefined;

  constructor(
    private readonly oids: OidTable,
    /** The rows are handed on as they come, so a type that is unknown keeps the shard's OID and is parsed by that. */
    private readonly isFinal: boolean,
  ) {}

  apply(fields: pg.FieldDef[]): void {
    for (const field of fields) {
      field.tableID = this.oids.get(field.tableID) ?? field.tableID;
      if (field.dataTypeID < FIRST_USER_OID) continue;
      const known = this.oids.get(field.dataTypeID);
      if (known === undefined) (this.unknown ??= new Map()).set(field, field.dataTypeID);
      field.dataTypeID = known ?? (this.isFinal ? field.dataTypeID : UNPARSED);
    }
  }

  /** Looks up the types that were unknown, and parses their columns after all. */
  async complete<Result extends Answer>(
    { schema, types }: Session,
    { shard, node }: Lease,
    { options }: Request,
    result: Result,
  ): Promise<Result> {
    if (!this.unknown) return result;
    const newer = await schema.shared.oids.load(shard, node);
    for (const [field, oid] of this.unknown) {
      field.dataTypeID = newer.get(oid) ?? oid;
      if (result) parseColumn(result, field, options?.types ?? types);
    }
    return result;
  }
}

function parseColumn({ fields, rows }: pg.QueryResult, field: pg.FieldDef, types: pg.CustomTypesConfig): void {
  const parse = types.getTypeParser(field.dataTypeID, field.format as 'text') as (text: unknown) => unknown;
  const isShown = fields.findLast(({ name }) => name === field.name) === field;
  for (const row of rows as Record<string, unknown>[]) {
    const key = Array.isArray(row) ? fields.indexOf(field) : isShown ? field.name : undefined;
    if (key !== undefined && row[key] !== null) row[key] = parse(row[key]);
  }
}
