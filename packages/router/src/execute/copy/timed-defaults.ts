import { keyTypeOf } from '@pgyard/shard-map';
import type { SplitLoad } from '../../plan/copy/copy-plan';
import type { Column } from '../../schema/schema';
import type { Lease } from '../../session/lease';
import { pinnedClock } from '../clock';
import type { StatementAccess } from '../statement-access';

/** A record's binary form has the number of its fields, and a type and a length before each. */
const RECORD_HEADER_BYTES = 12;

/** The one value of each default that asks for the time. In the binary format, most come as the hex of their bytes. */
export async function timedDefaults(
  { timed, options }: SplitLoad,
  access: StatementAccess,
  lease: Lease,
): Promise<Map<Column, string | null>> {
  if (timed.length === 0) return new Map();
  const list = timed.map(({ defaultSql, baseTypeSql, baseTypeOid }) => {
    const value = `CAST(${defaultSql} AS ${baseTypeSql})`;
    if (options.format === 'binary' && !keyTypeOf(baseTypeOid))
      return `pg_catalog.encode(pg_catalog.substr(pg_catalog.record_send(ROW(${value})), ${RECORD_HEADER_BYTES + 1}), 'hex')`;
    // As JSON a time can be read back under any DateStyle.
    return baseTypeSql.startsWith('time') || baseTypeSql === 'date' ? `pg_catalog.to_json(${value}) #>> '{}'` : value;
  });
  const request = { ...access.job.request, submittable: undefined, text: `SELECT ${list.join(', ')}` };
  const { text } = (await pinnedClock(access))?.(request, lease) ?? request;
  const [values = []] = await lease.connection.rows(text);
  return new Map(timed.map((column, index) => [column, values[index] ?? null]));
}
