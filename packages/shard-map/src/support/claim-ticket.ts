import { hash, randomInt } from 'node:crypto';

// A router that knows a row's values can claim them first, and let the INSERT commit by itself. No transaction exists
// yet that rivals could wait for. So the row's connection holds a ticket, an advisory lock that the claims name, and the
// INSERT's trigger hands that to its transaction.

/** A ticket is the advisory lock (this, its number). */
export const TICKET_LOCK_CLASS = 0x7068_0003;
/** As a claim's writer, a ticket is its number after this. */
export const TICKET_PREFIX = 't';
/** A local setting: not empty once the transaction has been handed its ticket. */
const TICKET_SETTING = 'pgyard.ticket';
const DIGITS = 10;
const END = ' */';

/** True for the rows of `pg_locks` that are tickets. */
export const IS_TICKET_LOCK_SQL = `(locktype = 'advisory' AND objsubid = 2 AND classid = ${TICKET_LOCK_CLASS})`;

export function newTicket(): string {
  return String(randomInt(2 ** 31)).padStart(DIGITS, '0');
}

/** To follow the INSERT's text. Each of `claimed` is an index's tag, the shard key and the index's keys. */
export function ticketComment(claimed: readonly (readonly string[])[], ticket: string, next: string): string {
  const proofs = claimed.map((texts) => hash('sha256', JSON.stringify([ticket, ...texts])));
  return `\n/* pgyard ${proofs.join(' ')} ${ticket}${next}${END}`;
}

const QUERY = 'pg_catalog.current_query()';
const fromEnd = (tickets: number): string =>
  `pg_catalog.left(pg_catalog.right(${QUERY}, ${tickets * DIGITS + END.length}), ${DIGITS})`;
const [TICKET, NEXT] = [fromEnd(2), fromEnd(1)];
const lock = (action: string, ticket: string): string =>
  `pg_catalog.pg_${action}(${TICKET_LOCK_CLASS}, ${ticket}::pg_catalog.int4)`;

/**
 * For the triggers' functions: true if the statement's comment shows this very claim to be stored, and the ticket has been
 * held ever since. The connection is then given the next one.
 */
export const wasClaimedAheadSql = (tag: string, key: string, texts: string): string => `CASE
  WHEN pg_catalog.strpos(${QUERY}, pg_catalog.encode(pg_catalog.sha256(pg_catalog.textsend(pg_catalog.to_json(
    pg_catalog.array_cat(ARRAY[${TICKET}, ${tag}, ${key}], ${texts}))::pg_catalog.text)), 'hex'))
    OPERATOR(pg_catalog.=) 0 THEN false
  WHEN pg_catalog.current_setting('${TICKET_SETTING}', true) OPERATOR(pg_catalog.<>) '' THEN true
  WHEN ${lock('try_advisory_xact_lock', TICKET)} AND ${lock('advisory_unlock', TICKET)}
    THEN pg_catalog.set_config('${TICKET_SETTING}', ${lock('try_advisory_lock', NEXT)}::pg_catalog.text, true) IS NOT NULL END`;
