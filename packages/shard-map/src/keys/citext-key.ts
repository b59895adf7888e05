// citext compares by lower() under the database's locale. So only the server can fold a capital outside ASCII, a
// character that is newer than this process's Unicode tables, or an I or J under an accent (Turkish, Lithuanian).
const NEEDS_LOCALE = /(?![A-Z])[\p{Changes_When_Lowercased}\p{Uppercase}\p{Unassigned}]|[IJ]\p{Mark}/u;

/** Turkish lowers I to this. Keys have a plain i in its place, so that ASCII folds alike under every locale. */
export const DOTLESS_I = 0x131;

/** The key of a citext value, unless it depends on the database's locale. */
export function foldCitext(text: string): string | undefined {
  return NEEDS_LOCALE.test(text) ? undefined : text.toLowerCase().replaceAll(String.fromCodePoint(DOTLESS_I), 'i');
}

/**
 * SQL for whether a type is citext, or a domain over it, in a database where that can be a key. It has no fixed OID,
 * and a domain has the send function of its base type. The search_path must be that of the catalogs.
 */
export function isCitextSql(typeOid: string): string {
  const sendOfCitext = `SELECT typsend::oid FROM pg_type JOIN pg_extension ON extnamespace = typnamespace
    WHERE typname = 'citext' AND extname = 'citext' AND getdatabaseencoding() = 'UTF8'`;
  return `((SELECT typsend::oid FROM pg_type own WHERE own.oid = ${typeOid}) = (${sendOfCitext}) IS TRUE)`;
}
