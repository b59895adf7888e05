import type { Column, SplitLoad } from '@pgyard/planner';
import { keyTypeOfColumn } from '@pgyard/shard-map/internal';
import pg from 'pg';
import type { Lease } from '../../cluster/nodes/lease';
import type { TextPin } from '../attempt/clock';

/** A record's binary form has the number of its fields, and a type and a length before each. */
const RECORD_HEADER_BYTES = 12;
const { DATE, TIME, TIMETZ, TIMESTAMP, TIMESTAMPTZ } = pg.types.builtins;
const TIME_TYPES: readonly number[] = [DATE, TIME, TIMETZ, TIMESTAMP, TIMESTAMPTZ];

/** The one value of each default that asks for the time. In the binary format, one that is of no key type comes as hex. */
export async function timedDefaults(
  { timed, options }: SplitLoad,
  pin: TextPin,
  lease: Lease,
): Promise<Map<Column, string | null>> {
  if (timed.length === 0) return new Map();
  const list = timed.map((column) => {
    const { defaultSql, domainDefaultSql, baseTypeSql, baseTypeOid } = column;
    const value = `CAST(${defaultSql ?? domainDefaultSql} AS ${baseTypeSql})`;
    if (options.format === 'binary' && !keyTypeOfColumn(column))
      return `pg_catalog.encode(pg_catalog.substr(pg_catalog.record_send(ROW(${value})), ${RECORD_HEADER_BYTES + 1}), 'hex')`;
    // As JSON a time can be read back under any DateStyle.
    return TIME_TYPES.includes(baseTypeOid) ? `pg_catalog.to_json(${value}) #>> '{}'` : value;
  });
  const [values = []] = await lease.connection.rows(pin(`SELECT ${list.join(', ')}`));
  return new Map(timed.map((column, index) => [column, values[index] ?? null]));
}
