import { loadModule, scanSync, type ScanToken } from 'libpg-query';
import { escapeLiteral } from 'pg';

import type { Queryable } from '../catalog/catalog';
import type { ShardName } from '../map/map-document';
import type { ShardMap } from '../map/shard-map';
import { queryJson, withCatalogPath } from './catalog-path';

// PostgreSQL cannot prepare a transaction that has notified, and has no hook for it. So on shards other than the home
// shard, a function that notifies calls pgyard.relay_notification instead, which is plain pg_notify unless a router is listening.

/** Such a body starts with this and the MD5 of the original. */
const MARK = '/* pgyard relays notifications: ';

/** Of a row of `pg_proc`: it may notify, and has not been rewritten. A BEGIN ATOMIC body has no source to rewrite. */
export const MAY_NOTIFY_UNCAUGHT_SQL = `((prosrc = '' OR prosrc ~* '[[:<:]](pg_)?notify[[:>:]]') AND NOT pg_catalog.starts_with(prosrc, '${MARK}'))`;

/** Of a row of `pg_proc`: the same on every shard that was given the same body. */
export const SOURCE_DIGEST_SQL = `CASE WHEN starts_with(prosrc, '${MARK}') THEN substr(prosrc, ${MARK.length + 1}, 32) ELSE md5(prosrc) END`;

interface Candidate {
  readonly definition: string;
  readonly source: string;
  readonly digest: string;
  readonly isSql: boolean;
}

// Reading a default of a type that is not built in could run its owner's checks with our rights.
const CANDIDATES_SQL = `
  SELECT json_build_object(
    'definition', pg_get_functiondef(p.oid), 'source', prosrc, 'digest', md5(prosrc), 'isSql', lanname = 'sql')::text AS found
  FROM pg_proc p JOIN pg_language l ON l.oid = prolang JOIN pg_namespace n ON n.oid = pronamespace
  WHERE p.oid >= 16384 AND lanname IN ('sql', 'plpgsql') AND nspname <> 'pgyard' AND NOT starts_with(nspname, 'pg_')
    AND prosrc <> '' AND ${MAY_NOTIFY_UNCAUGHT_SQL} AND to_regprocedure('pgyard.relay_notification(text, text)') IS NOT NULL
    AND pg_has_role(proowner, 'USAGE') AND has_schema_privilege(n.oid, 'CREATE')
    AND (pg_get_userbyid(proowner) = current_user OR coalesce(proargdefaults::text, '') !~ ':consttype [0-9]{5}')`;

const CHECK_SQL = `SELECT earlier, set_config('check_function_bodies', $1, true)
  FROM (SELECT current_setting('check_function_bodies') AS earlier OFFSET 0) saved`;
const BEFORE_A_STATEMENT = [';', 'begin', 'then', 'else', 'loop'];

/** Within a transaction. It passes over the functions that this role may not replace. */
export async function catchNotifications(db: Queryable, map: ShardMap, shard: ShardName): Promise<void> {
  const candidates = shard === map.home ? [] : await queryJson<Candidate>(db, CANDIDATES_SQL);
  if (candidates.length === 0) return;
  await loadModule();
  await withCatalogPath(db, async () => {
    const { earlier } = (await db.query(CHECK_SQL, ['off'])).rows[0] as { earlier: string };
    for (const { definition, source, digest, isSql } of candidates) {
      const body = relaying(source, isSql);
      if (body !== source) await db.query(headOf(definition, source) + escapeLiteral(`${MARK}${digest} */${body}`));
    }
    await db.query(CHECK_SQL, [earlier]);
  });
}

/** What comes before the dollar-quoted body. */
function headOf(definition: string, source: string): string {
  const whole = definition.trimEnd();
  const tag = whole.slice(whole.lastIndexOf('$', whole.length - 2));
  return whole.slice(0, -(source.length + 2 * tag.length));
}

function relaying(source: string, isSql: boolean): string {
  const tokens = tokensOf(source);
  const bytes = Buffer.from(source);
  const wordAt = (at: number): string => identifierOf(tokens[at]?.text ?? '');
  let [text, done] = ['', 0];
  const replace = (from: ScanToken, to: ScanToken, by: string): void => {
    text += bytes.toString('utf8', done, from.start) + by;
    done = to.end;
  };
  tokens.forEach((token, at) => {
    if (wordAt(at) === 'pg_notify' && wordAt(at + 1) === '(') {
      const schema = wordAt(at - 1) === '.' ? tokens[at - 2] : undefined;
      if (!schema || wordAt(at - 2) === 'pg_catalog') replace(schema ?? token, token, ' pgyard.relay_notification');
    }
    const startsStatement = at === 0 || BEFORE_A_STATEMENT.includes(wordAt(at - 1));
    const [channel, payload] = [tokens[at + 1], wordAt(at + 2) === ',' ? tokens[at + 3] : undefined];
    const isWhole = ['', ';'].includes(wordAt(at + (payload ? 4 : 2))) && (payload?.tokenName ?? 'SCONST') === 'SCONST';
    if (token.text.toLowerCase() !== 'notify' || !startsStatement || !channel || !isWhole) return;
    if (channel.tokenName !== 'IDENT' && channel.keywordKind === 0) return;
    const call = `pgyard.relay_notification(${escapeLiteral(wordAt(at + 1))}::pg_catalog.name, ${payload?.text ?? "''"})`;
    // PERFORM would change FOUND.
    replace(token, payload ?? channel, isSql ? `SELECT ${call}` : `IF ${call} IS NULL THEN END IF`);
  });
  return text + bytes.toString('utf8', done);
}

function tokensOf(source: string): ScanToken[] {
  try {
    return scanSync(source).tokens.filter(({ tokenName }) => !tokenName.endsWith('COMMENT'));
  } catch {
    return [];
  }
}

function identifierOf(text: string): string {
  if (text.startsWith('"')) return text.slice(1, -1).replaceAll('""', '"');
  return text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}
