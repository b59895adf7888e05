import { asError, sqlStateOf } from '@pgyard/errors';
import { ANY_LISTED, COMPUTED_NAME, settingsSetBy, type Effects, type SettingChange } from '@pgyard/planner';
import { IS_MAP_VERSION_LOCK_SQL, IS_TICKET_LOCK_SQL } from '@pgyard/shard-map/internal';
import { Ticket } from '../cluster/claims/ticket';
import type { Lease } from '../cluster/nodes/lease';
import type { NodeConnection } from '../cluster/nodes/node-connection';
import type { SettingValues } from '../config/settings';
import { QUERY_CANCELED } from '../driver/server-error';
import type { Leases } from './leases';

const NAMED_SQL = `select name, pg_catalog.current_setting(name, true) from pg_catalog.unnest($1::pg_catalog.text[]) name`;
// pg_settings leaves out custom settings, the role and the session user: those are only ever read by name.
const LISTED_SQL = `${NAMED_SQL} union all select pg_catalog.lower(name), pg_catalog.current_setting(name)
  from pg_catalog.pg_settings where source = 'session'
  and name not in ('transaction_isolation', 'transaction_read_only', 'transaction_deferrable')`;

const PINS_SQL = `with locks as (
    select ${IS_MAP_VERSION_LOCK_SQL} as is_ours from pg_catalog.pg_locks
    where locktype = 'advisory' and pid = pg_catalog.pg_backend_pid() and not ${IS_TICKET_LOCK_SQL})
  select
  exists (select from pg_catalog.pg_depend
    where refclassid = 'pg_catalog.pg_namespace'::pg_catalog.regclass and refobjid = pg_catalog.pg_my_temp_schema()),
  exists (select from pg_catalog.pg_listening_channels())
  or exists (select from pg_catalog.pg_prepared_statements where from_sql)
  or exists (select from pg_catalog.pg_cursors where is_holdable)
  or exists (select from locks where not is_ours),
  exists (select from locks where is_ours)`;

const MAX_ATTEMPTS = 10;

interface Doubts {
  readonly settings: Set<string>;
  pins: boolean;
}

/**
 * Learns what statements have left in their connections. Rather than imitate SET, rollback and the rest, it notes what
 * may have changed and asks the server once no transaction is open.
 */
export class StateTracker {
  hasTemporaryObjects = false;
  private readonly doubts = new Map<Lease, Doubts>();
  private expected = new Map<string, string | null>();
  private readonly pinnedForGood = new WeakSet<NodeConnection>();

  constructor(private readonly leases: Leases) {}

  get hasDoubts(): boolean {
    return this.doubts.size > 0;
  }

  note(lease: Lease, effects: Effects, values: readonly unknown[] | undefined, succeeded: boolean): void {
    if (!effects.pins && effects.settings.length === 0) return;
    if (effects.pinsForGood) this.pinnedForGood.add(lease.connection);
    const given = effects.runsGivenSql ? (values ?? []).flatMap(settingsSetBy) : [];
    const lasting = [...effects.settings.filter(({ local }) => !local), ...given];
    // A failed SET may name a setting that nobody can set, but what ran before it may have been committed.
    const names = settingNames(lasting, values).map((name) => (succeeded || isUnlisted(name) ? name : ANY_LISTED));
    this.noteNames(lease, names, effects.pins);
  }

  noteNames(lease: Lease, names: readonly string[], pins = false): void {
    if (names.length === 0 && !pins) return;
    const doubts = this.doubts.get(lease) ?? { settings: new Set(), pins: false };
    for (const name of names) doubts.settings.add(name);
    doubts.pins ||= pins;
    // The connection that changed a setting last has the last word.
    this.doubts.delete(lease);
    this.doubts.set(lease, doubts);
  }

  /**
   * The values that a transaction has ended with. Only the shard that set one keeps it, so a connection that has such a
   * value has the last word on it, even if another may have changed it later.
   */
  expect(values: SettingValues): void {
    this.expected = new Map(values);
  }

  forget(lease: Lease): void {
    this.doubts.delete(lease);
  }

  /** Never rejects: a connection whose state cannot be learnt is ended, which breaks the client. */
  async resolve(): Promise<void> {
    const doubts = [...this.doubts];
    this.doubts.clear();
    const confirmed = new Set<string>();
    for (const [lease, { settings, pins }] of doubts) {
      const { connection, kept } = lease;
      lease.kept = true;
      try {
        // A new session user drops the role.
        if (settings.has('session_authorization')) settings.add('role');
        if (settings.size > 0) await despiteTimeout(() => this.learnSettings(connection, [...settings], confirmed));
        if (pins && !lease.onReplica) await despiteTimeout(() => this.learnPins(lease));
      } catch (error) {
        connection.destroy(asError(error));
      }
      lease.kept = kept || connection.pinned;
    }
    this.expected.clear();
  }

  private async learnSettings(
    connection: NodeConnection,
    names: readonly string[],
    confirmed: Set<string>,
  ): Promise<void> {
    const changes = await readSettings(connection, names);
    connection.settings = connection.settings.with(changes);
    connection.doubtMark();
    this.leases.settings = this.leases.settings.with(changes.filter(([name]) => !confirmed.has(name)));
    for (const [name, value] of new Map(changes)) if (value === this.expected.get(name)) confirmed.add(name);
  }

  private async learnPins({ connection, shard }: Lease): Promise<void> {
    const [temporary, other, hasMapLock] =
      (await connection.rows(`set local statement_timeout = 0; ${PINS_SQL}`))[0] ?? [];
    if (hasMapLock === 'f') connection.mapLock?.forget();
    // The application may have released it too.
    Ticket.of(connection)?.drop();
    connection.pinned = temporary === 't' || other === 't' || this.pinnedForGood.has(connection);
    if (shard.isHome) this.hasTemporaryObjects = temporary === 't';
  }
}

/** The client's statement_timeout applies to our questions too, and a cancel that it asked for may arrive late. */
async function despiteTimeout(ask: () => Promise<void>): Promise<void> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await ask();
    } catch (error) {
      if (sqlStateOf(error) !== QUERY_CANCELED || attempt === MAX_ATTEMPTS) throw error;
    }
  }
}

/** The names in parameters filled in. */
export function settingNames(changes: readonly SettingChange[], values: readonly unknown[] | undefined): string[] {
  const names = changes.map(({ name }) => (typeof name === 'string' ? name : values?.[name - 1]));
  return names.flatMap((name) => (typeof name === 'string' && name !== COMPUTED_NAME ? [name.toLowerCase()] : []));
}

/** The current values. With `ANY_LISTED` among the names, a setting that has been reset comes back as null. */
export async function readSettings(connection: NodeConnection, names: readonly string[]): Promise<SettingValues> {
  const pairs = (rows: (string | null)[][]): SettingValues => rows.map(([name, value]) => [name ?? '', value ?? null]);
  if (!names.includes(ANY_LISTED)) return pairs(await connection.rows(NAMED_SQL, [names]));
  const known = [...new Set([...names, ...connection.settings.values.keys(), 'role'])].filter(
    (name) => name !== ANY_LISTED,
  );
  const rows = pairs(await connection.rows(LISTED_SQL, [known.filter(isUnlisted)]));
  const isNews = ([name, value]: SettingValues[number]): boolean =>
    name !== 'role' || value !== 'none' || connection.settings.values.has('role');
  return [...known.filter((name) => !isUnlisted(name)).map((name) => [name, null] as const), ...rows.filter(isNews)];
}

function isUnlisted(name: string): boolean {
  return name.includes('.') || name === 'role' || name === 'session_authorization';
}
