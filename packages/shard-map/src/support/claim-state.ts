/** Each checked index has three triggers, named by this, its id and the event. */
export const CLAIM_TRIGGER_PREFIX = 'PGYARD_unique_';

/** How the cluster checks a unique index that lacks the shard key. Its insert trigger's arguments store this. */
export interface ClaimState {
  /** The same on every shard. It changes with the index's definition. */
  readonly id: string;
  /** The name of the sequence's column, if the ids that routers draw for it make no claims. Otherwise empty. */
  readonly drawnColumn: string;
  /** The rows that were there before the triggers have been claimed, and had no duplicates. */
  readonly isBuilt: boolean;
}

/** Of an index's id, with which its tag begins. */
export const ID_LENGTH = 12;

/** As `claimStateSql` and `ABOUT_SQL` read them. Only one trigger has them, since each statement copies all of a table's. */
export function claimArguments(index: string, { id, drawnColumn, isBuilt }: ClaimState, about: string): string[] {
  return [index, id, drawnColumn, isBuilt ? 'built' : 'building', about];
}

/**
 * SQL for a trigger's arguments, as an array. A zero byte ends each, and no text can hold one. Once backslashes are
 * written in octal too, only that byte reads as a backslash and 000. A regular expression is too slow for long arguments.
 */
export const TRIGGER_ARGUMENTS_SQL = `ARRAY(
  SELECT convert_from(decode(escaped, 'escape'), current_setting('server_encoding'))
  FROM unnest((string_to_array(replace(encode(tgargs, 'escape'), repeat(chr(92), 2), concat(chr(92), '134')),
    concat(chr(92), '000')))[1:tgnargs]) escaped)`;

/** SQL for the `ClaimState` of an index as JSON, or NULL if it is not checked. A partition has its parent's. */
export function claimStateSql(tableOid: string, indexOid: string): string {
  return `(
    SELECT json_build_object('id', args[2], 'drawnColumn', args[3], 'isBuilt', args[4] = 'built')
    FROM pg_trigger, LATERAL (SELECT ${TRIGGER_ARGUMENTS_SQL} AS args) decoded
    WHERE tgrelid = ${tableOid} AND starts_with(tgname, '${CLAIM_TRIGGER_PREFIX}') AND tgenabled <> 'D'
      AND args[1] = (SELECT relname FROM pg_class WHERE oid = coalesce(pg_partition_root(${indexOid}), ${indexOid}))
    LIMIT 1)`;
}

/** SQL for what the triggers of the index whose id begins `tag` say of it. A table in another's session cannot be listed. */
export const ABOUT_SQL = `(
  SELECT (${TRIGGER_ARGUMENTS_SQL})[5]::json FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
  WHERE tgname = concat('${CLAIM_TRIGGER_PREFIX}', left(tag, ${ID_LENGTH}), '_insert')::name AND tgparentid = 0
    AND relpersistence <> 't' ORDER BY pg_trigger.oid LIMIT 1)`;
