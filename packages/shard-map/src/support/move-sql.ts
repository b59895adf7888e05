import { OWN_PATH, type SupportPart } from './support-part';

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
      body: 'BEGIN RETURN NULL; END',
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
