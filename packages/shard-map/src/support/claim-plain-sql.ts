import { ID_NOTE_ATTRIBUTES, MAY_BE_SUPPLIED_SQL, SETTING_SQL } from './claim-note-sql';
import { wasClaimedAheadSql } from './claim-ticket';
import type { SupportFunction, SupportPart } from './support-part';

const [KEY, TEXTS] = ['key::pg_catalog.text', 'ARRAY[value::pg_catalog.text]'];
const claimSql = (isInsert: boolean): string =>
  `CASE WHEN value IS NOT NULL THEN pgyard.note_claim(tag, ${KEY}, ${TEXTS}, NULL, ${isInsert}) END`;
const isUnchangedSql = (name: string): string => `COALESCE(
  ${name}::pg_catalog.text COLLATE pg_catalog."C" OPERATOR(pg_catalog.=) old_${name}::pg_catalog.text,
  ${name} IS NULL AND old_${name} IS NULL)`;

function noteFunction(name: string, statements: string, before = ''): SupportFunction {
  return {
    name: `note_plain_${name}`,
    parameters: `tag text, ${before}key anyelement, value anycompatible`,
    attributes: 'RETURNS boolean LANGUAGE plpgsql',
    access: 'invoker',
    body: `BEGIN ${statements} END`,
  };
}

/**
 * For an index on one plain column, as most are. A server reads a trigger's condition anew for each statement, but keeps
 * a function's plans. So the condition passes the columns as they are, and these do the rest.
 */
export const PLAIN_CLAIM_NOTES: SupportPart = {
  functions: [
    {
      // FOUND is false here. Unlike the constant, it is no expression that each transaction would have to set up.
      ...noteFunction('id', `IF ${MAY_BE_SUPPLIED_SQL} THEN RETURN ${claimSql(true)}; END IF; RETURN FOUND;`),
      attributes: ID_NOTE_ATTRIBUTES,
    },
    noteFunction(
      'claim',
      `IF ${SETTING_SQL} OPERATOR(pg_catalog.<>) '' THEN RETURN ${claimSql(true)}; END IF;
      IF (${wasClaimedAheadSql('tag', KEY, TEXTS)}) THEN RETURN FOUND; END IF;
      RETURN ${claimSql(true)};`,
    ),
    noteFunction(
      'release',
      `RETURN CASE WHEN value IS NOT NULL THEN pgyard.note_release(tag, ${KEY}, ${TEXTS}, NULL) END;`,
    ),
    noteFunction(
      'change',
      `IF ${isUnchangedSql('key')} AND ${isUnchangedSql('value')} THEN RETURN false; END IF;
      RETURN pgyard.note_plain_release(tag, old_key, old_value) OR ${claimSql(false)};`,
      'old_key anyelement, old_value anycompatible, ',
    ),
  ],
};
