/** The tables and functions that moves need on every shard. docs/rebalancing.md says how they work together. */
export const MOVE_SQL = `
  -- Work planned on a map below the floor is turned away. "mover" is set while a move involves this shard.
  CREATE TABLE IF NOT EXISTS pgyard.fence (
    singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    floor bigint NOT NULL DEFAULT 0, document jsonb, mover uuid, pooled_at timestamptz);
  INSERT INTO pgyard.fence DEFAULT VALUES ON CONFLICT DO NOTHING;
  GRANT SELECT ON pgyard.fence TO PUBLIC;

  CREATE TABLE IF NOT EXISTS pgyard.beacon (id uuid PRIMARY KEY);
  CREATE TABLE IF NOT EXISTS pgyard.move_undo (relation oid, step int, statement text NOT NULL, PRIMARY KEY (relation, step));

  -- A connection through a pooler cannot hold a stamp, so either it or a move must stay away.
  CREATE OR REPLACE FUNCTION pgyard.admit_pooled() RETURNS boolean LANGUAGE sql
  SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    UPDATE pgyard.fence SET pooled_at = now() WHERE mover IS NULL AND pooled_at IS NULL;
    SELECT mover IS NULL FROM pgyard.fence $$;

  CREATE OR REPLACE FUNCTION pgyard.skip_row() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$;

  -- The WAL leaves out large values that an UPDATE does not change, which a row that enters a slice must bring along.
  CREATE OR REPLACE FUNCTION pgyard.rewrite_row() RETURNS trigger LANGUAGE plpgsql AS $$
  BEGIN EXECUTE 'SELECT ($1).*' INTO NEW USING NEW; RETURN NEW; END $$`;
