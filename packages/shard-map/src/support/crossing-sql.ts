import { OWN_PATH, type SupportPart } from './support-part';
import { IS_UNHEARD_SQL, refuseUnheardSql, RELOCATING_SETTING } from './work-log-sql';

/** The OIDs of a constraint, and of its parts for the partitions on either side. */
const partsSql = (constraint: string): string => `ARRAY(
  WITH RECURSIVE tree(oid) AS (SELECT ${constraint} UNION ALL SELECT part.oid FROM tree JOIN pg_constraint part ON conparentid = tree.oid)
  TABLE tree)`;

/** The server's own triggers for a constraint. */
export const ownTriggersSql = (constraint: string): string =>
  `pg_trigger WHERE tgisinternal AND tgconstraint = ANY (${partsSql(constraint)})`;

// The table's owner could as well drop the constraint.
const REQUIRE_OWNER = `IF NOT EXISTS (SELECT FROM pg_constraint k JOIN pg_class c ON c.oid = conrelid
  WHERE k.oid = foreign_key AND contype = 'f' AND pg_has_role(session_user, relowner, 'MEMBER')) THEN
  RAISE insufficient_privilege USING MESSAGE = 'must be owner of the table that has the foreign key';
END IF;`;

/** The functions behind foreign keys that routers enforce. docs/related-tables.md says how. */
export const CROSSING_KEYS: SupportPart = {
  functions: [
    {
      // The arguments: the end, the constraint's name, SQL for the old and the new values, and what routers must know.
      // No SQL stands for a copy of a reference table, whose rows the home shard answers for.
      name: 'note_crossing',
      parameters: '',
      attributes: `RETURNS trigger LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'invoker',
      body: `DECLARE was text[]; becomes text[];
      BEGIN
        IF TG_ARGV[2] = '' OR current_setting('${RELOCATING_SETTING}', true) = 'on' THEN RETURN NULL; END IF;
        IF TG_OP = 'INSERT' THEN EXECUTE TG_ARGV[2] INTO was, becomes USING NEW, NEW;
        ELSIF TG_OP = 'DELETE' THEN EXECUTE TG_ARGV[2] INTO was, becomes USING OLD, OLD;
        ELSE
          EXECUTE TG_ARGV[2] INTO was, becomes USING OLD, NEW;
          IF was = becomes THEN RETURN NULL; END IF;
        END IF;
        IF TG_ARGV[0] = 'parent' THEN
          IF num_nulls(VARIADIC was) > 0 THEN RETURN NULL; END IF;
        ELSIF num_nulls(VARIADIC becomes) > 0 THEN
          IF num_nonnulls(VARIADIC becomes) = 0 OR NOT (TG_ARGV[3]::json ->> 'isMatchFull')::boolean THEN RETURN NULL; END IF;
          RAISE foreign_key_violation USING CONSTRAINT = TG_ARGV[1], SCHEMA = TG_TABLE_SCHEMA, TABLE = TG_TABLE_NAME,
            MESSAGE = format('insert or update on table "%s" violates foreign key constraint "%s"', TG_TABLE_NAME, TG_ARGV[1]),
            DETAIL = 'MATCH FULL does not allow mixing of null and nonnull key values.';
        END IF;
        IF ${IS_UNHEARD_SQL} THEN
          ${refuseUnheardSql(`format('the foreign key "%s" crosses shards, and cannot be checked before this write commits', TG_ARGV[1])`)}
        END IF;
        PERFORM pgyard.log_work(TG_RELID, TG_NAME, CASE
          WHEN TG_ARGV[0] = 'child' THEN json_build_array('point', becomes)
          WHEN TG_OP = 'DELETE' THEN json_build_array('delete', was)
          ELSE json_build_array('update', was, becomes) END);
        RETURN NULL;
      END`,
    },
    {
      // Only a superuser may switch these triggers.
      name: 'enforce_foreign_key',
      parameters: 'foreign_key oid, is_enforced boolean',
      attributes: `RETURNS void LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `DECLARE statement text;
      BEGIN
        ${REQUIRE_OWNER}
        FOR statement IN
          SELECT format('ALTER TABLE ONLY %s %s TRIGGER %I', tgrelid::regclass, CASE WHEN is_enforced THEN 'ENABLE' ELSE 'DISABLE' END, tgname)
          FROM ${ownTriggersSql('foreign_key')} AND (tgenabled = 'D') = is_enforced
        LOOP EXECUTE statement; END LOOP;
      END`,
    },
    {
      // What VALIDATE CONSTRAINT stores, for a key that a router validates across shards.
      name: 'mark_foreign_key',
      parameters: 'foreign_key oid, is_valid boolean',
      attributes: `RETURNS void LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'definer',
      body: `BEGIN
        ${REQUIRE_OWNER}
        UPDATE pg_constraint SET convalidated = is_valid WHERE oid = ANY (${partsSql('foreign_key')});
      END`,
    },
  ],
};
