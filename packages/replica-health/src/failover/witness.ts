import type { AdminConnection } from '@pgyard/connection';
import { YardError } from '@pgyard/errors';
import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import { connectAsMonitor } from './connect-as-monitor';
import type { Policy } from './options';
import type { ShardRecord } from './record';

/** Raised only by a change that an older release would misread. */
const FORMAT = 1;
const MIN_TIMEOUT_MS = 3000;

// The lock keeps monitors that start together from creating the table twice. Default privileges could let
// other roles write it. The witness may be a shard of some cluster that has `routersOnly`.
const SET_UP_SQL = `set synchronous_commit = on; set default_transaction_isolation = 'read committed';
  set application_name = 'pgyard monitor'; set pgyard.routers_only = off;
  do $$ declare other text; begin
    if to_regclass('pgyard_witness.shard') is not null then return; end if;
    perform pg_advisory_xact_lock(hashtext('pgyard_witness'));
    if to_regnamespace('pgyard_witness') is null then create schema if not exists pgyard_witness; end if;
    select nspowner::regrole into other from pg_namespace where nspname = 'pgyard_witness'
      and not pg_has_role(nspowner, current_user, 'MEMBER') and not pg_has_role(nspowner, 'pg_database_owner', 'MEMBER');
    if found then raise 'the role % owns schema pgyard_witness, and could replace its records', other; end if;
    create table if not exists pgyard_witness.shard (
      system_id text, name text, format int not null, term bigint not null default 0, holder text,
      expires_at timestamptz not null default '-infinity', paused boolean not null default false, record jsonb,
      primary key (system_id, name));
    for other in select case grantee when 0 then 'public' else grantee::regrole::text end from pg_class, aclexplode(relacl)
      where oid = 'pgyard_witness.shard'::regclass and grantee <> relowner and privilege_type <> 'SELECT'
    loop execute 'revoke insert, update, delete, truncate, trigger on pgyard_witness.shard from ' || other; end loop;
  end $$`;

const THIS_SHARD = 'system_id = $1 and name = $2';
const EXTEND = `holder = $3, expires_at = clock_timestamp() + $4 * interval '1 ms'`;
const ENTRY = `format, term::text, case when expires_at > clock_timestamp() then holder end as holder, paused, record,
  round(extract(epoch from clock_timestamp()) * 1000)::float8 as now`;

export interface Entry {
  readonly format: number;
  /** Goes up whenever the lease is taken. */
  readonly term: string;
  readonly holder: string | null;
  readonly paused: boolean;
  readonly record: ShardRecord | null;
  readonly now: number;
}

/** One shard's row in the witness database: the lease, the pause switch and the record. */
export class Witness {
  private readonly holder = `${hostname()}:${process.pid}:${randomBytes(4).toString('hex')}`;
  private connection: AdminConnection | undefined;
  private opening: Promise<AdminConnection> | undefined;

  constructor(
    private readonly policy: Policy,
    private readonly systemId: string,
  ) {}

  /** Takes the lease if it is free. With `seize`, also from a holder that is not changing the primary. */
  acquire(seize: boolean): Promise<Entry | undefined> {
    return this.update(
      `term = term + 1, ${EXTEND}`,
      `format <= ${FORMAT} and (expires_at < clock_timestamp() or holder = $3 or ($5 and record -> 'handover' is null))`,
      [this.holder, this.policy.leaseMs, seize],
    );
  }

  /** Extends the lease and stores the record, unless someone has taken the lease since `term` began. */
  renew(term: string, record: ShardRecord | undefined): Promise<Entry | undefined> {
    const values = [this.holder, this.policy.leaseMs, term, record];
    return this.update(`${EXTEND}, record = coalesce($6, record)`, 'term = $5 and holder = $3', values);
  }

  async release(term: string): Promise<void> {
    await this.update(`holder = null, expires_at = '-infinity'`, 'term = $3 and holder = $4', [term, this.holder]);
  }

  async setPaused(paused: boolean): Promise<void> {
    await this.update('paused = $3', 'true', [paused]);
  }

  async read(): Promise<Entry> {
    return this.entryOn(await this.connect());
  }

  close(): void {
    this.connection?.destroy();
    this.opening?.then(
      (connection) => connection.destroy(),
      () => undefined,
    );
  }

  private async update(changes: string, condition: string, values: unknown[]): Promise<Entry | undefined> {
    const text = `update pgyard_witness.shard set ${changes} where ${THIS_SHARD} and ${condition} returning ${ENTRY}`;
    return (await (await this.connect()).rows<Entry>(text, [this.systemId, this.policy.shard, ...values]))[0];
  }

  private async connect(): Promise<AdminConnection> {
    if (this.connection?.isUsable) return this.connection;
    return (this.connection = await (this.opening ??= this.open().finally(() => (this.opening = undefined))));
  }

  private async open(): Promise<AdminConnection> {
    const { witness, leaseMs, shard } = this.policy;
    const connection = await connectAsMonitor('the witness', witness, Math.max(leaseMs, MIN_TIMEOUT_MS), '');
    try {
      const { id } = await connection.row<{ id: string }>(
        'select system_identifier::text as id from pg_control_system()',
      );
      if (id === this.systemId) {
        const hint = 'use a database on a server that fails apart from this shard, and is no copy of it.';
        throw new YardError('PGYARD_WITNESS_INVALID', `the witness is a node of shard "${shard}".`, hint);
      }
      await connection.rows(SET_UP_SQL);
      await connection.rows(
        `insert into pgyard_witness.shard (system_id, name, format) values ($1, $2, ${FORMAT}) on conflict do nothing`,
        [this.systemId, shard],
      );
      if ((await this.entryOn(connection)).format > FORMAT) {
        throw new YardError('PGYARD_WITNESS_INVALID', 'a later release has written this witness.', 'upgrade pgyard.');
      }
      return connection;
    } catch (error) {
      connection.destroy();
      throw error;
    }
  }

  private entryOn(connection: AdminConnection): Promise<Entry> {
    return connection.row(`select ${ENTRY} from pgyard_witness.shard where ${THIS_SHARD}`, [
      this.systemId,
      this.policy.shard,
    ]);
  }
}
