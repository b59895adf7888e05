import { OWN_PATH, type SupportPart } from './support-part';

/** The `column` of a unique violation whose other row is an unowned copy. */
export const COPY_CONFLICT = 'pgyard_copy';
/** A local setting. During a move a trigger sets it to `INSERTING_SQL` for each row that is about to be inserted. */
export const INSERTING_SETTING = 'pgyard.inserting';
export const INSERTING_SQL = 'pg_catalog.concat(TG_RELID, pg_catalog.statement_timestamp())';
/**
 * While a shard may hold copies, each table that has a parent has a function of this name and its OID. That takes one
 * of the table's rows, and tells whether the shard owns it.
 */
export const MOVE_OWNS_PREFIX = 'pgyard.pgyard_move_owns_';

/** The subscription by which this shard receives a move, if there is one. */
export const MOVE_SUBSCRIPTION_SQL = `SELECT srsubid FROM pg_subscription_rel WHERE srrelid = 'pgyard.beacon'::regclass`;

/** The tables and functions that moves need on every shard. docs/rebalancing.md says how they work together. */
export const MOVES: SupportPart = {
  tables: `
    -- Work planned on a map below the floor is turned away. "mover" is set while a move involves this shard.
    CREATE TABLE IF NOT EXISTS pgyard.fence (
      singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton),
      floor bigint NOT NULL DEFAULT 0, document jsonb, mover uuid, pooled_at timestamptz);
    INSERT INTO pgyard.fence DEFAULT VALUES ON CONFLICT DO NOTHING;

    CREATE TABLE IF NOT EXISTS pgyard.beacon (id uuid PRIMARY KEY);
    CREATE TABLE IF NOT EXISTS pgyard.move_undo (relation oid, step int, statement text NOT NULL, PRIMARY KEY (relation, step))`,
  functions: [
    {
      // A connection through a pooler cannot hold a map-version lock, so pooled routers and moves exclude each other. A
      // role that can use no listed table is exempt.
      name: 'admit_pooled',
      parameters: '',
      attributes: `RETURNS boolean LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `BEGIN
        IF EXISTS (SELECT FROM pgyard.fence WHERE mover IS NULL AND pooled_at IS NULL) THEN
          IF pgyard.reaches_listed(session_user) THEN
            UPDATE pgyard.fence SET pooled_at = now() WHERE mover IS NULL AND pooled_at IS NULL;
          END IF;
        END IF;
        RETURN (SELECT mover IS NULL FROM pgyard.fence);
      END`,
    },
    {
      name: 'skip_row',
      parameters: '',
      attributes: 'RETURNS trigger LANGUAGE plpgsql',
      access: 'invoker',
      // ON CONFLICT DO UPDATE has met a copy that arrived a moment ago. To skip it would lose the write.
      body: `BEGIN
        IF TG_OP = 'UPDATE' AND pg_catalog.pg_trigger_depth() = 1
          AND pg_catalog.current_setting('${INSERTING_SETTING}', true) = ${INSERTING_SQL} THEN
          RAISE unique_violation USING MESSAGE = 'this row conflicts with one that is being moved', COLUMN = '${COPY_CONFLICT}';
        END IF;
        RETURN NULL;
      END`,
    },
    {
      name: 'send_beacon',
      parameters: '',
      attributes: `RETURNS uuid LANGUAGE sql ${OWN_PATH}`,
      access: 'definer',
      body: `INSERT INTO pgyard.beacon SELECT gen_random_uuid() FROM pgyard.fence
        WHERE mover IS NOT NULL AND set_config('synchronous_commit', 'local', true) IS NOT NULL RETURNING id`,
    },
    {
      // On a target. 'current': its copies of the table's rows are no older than the beacon, or are yet to be read.
      name: 'copy_state',
      parameters: 'table_name text, beacon uuid',
      attributes: `RETURNS text LANGUAGE sql ${OWN_PATH}`,
      access: 'definer',
      body: `SELECT CASE
          WHEN bool_or(srsubstate IN ('f', 's')) THEN 'behind'
          WHEN bool_or(srsubstate = 'r') AND NOT EXISTS (SELECT FROM pgyard.beacon WHERE id = $2) THEN 'behind'
          WHEN bool_or(srsubstate = 'd') THEN 'copying' ELSE 'current' END
        FROM pg_subscription_rel WHERE srsubid IN (${MOVE_SUBSCRIPTION_SQL})
          AND (srrelid = to_regclass(table_name) OR srrelid IN (SELECT relid FROM pg_partition_tree(to_regclass(table_name))))`,
    },
    {
      // The WAL leaves out large values that an UPDATE does not change, which a row that enters a slice must bring along.
      name: 'rewrite_row',
      parameters: '',
      attributes: 'RETURNS trigger LANGUAGE plpgsql',
      access: 'invoker',
      body: `BEGIN EXECUTE 'SELECT ($1).*' INTO NEW USING NEW; RETURN NEW; END`,
    },
  ],
};
