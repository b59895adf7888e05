import { setTimeout as sleep } from 'node:timers/promises';
import { within } from '@pgyard/errors';
import {
  CATALOG_FORMAT,
  FORMAT_LOCK_CLASS,
  IDS_PAYLOAD,
  SCHEMA_CHANNEL,
  SCHEMA_LISTENER_CLASS,
} from '@pgyard/shard-map/internal';
import { withControl } from '../nodes/control';
import { listenerOn, openToListen } from '../nodes/listener';
import type { Node } from '../nodes/node';
import type { NodeConnection } from '../nodes/node-connection';
import type { Shard } from '../nodes/shard';

const POLL_MS = 3;
const WANTED_IDS = new RegExp(`^${IDS_PAYLOAD}(\\S+) (-?\\d+)$`);

const HOLDERS_SQL = `select pid || ':' || objid from pg_catalog.pg_locks
  where locktype = 'advisory' and classid = ${SCHEMA_LISTENER_CLASS} and objsubid = 2 and pid <> $1
  and database = (select oid from pg_catalog.pg_database where datname = pg_catalog.current_database())`;

/**
 * With sharding, a plan made on an old schema can give a wrong answer. So DDL is acknowledged only once every other
 * router has dropped what it knew, or has been silent for so long that it will check before it trusts that again.
 */
export class SchemaChanges {
  private listening: { connection: NodeConnection; node: Node; ready: Promise<void> } | undefined;
  private turn = 0;
  private answering: Promise<unknown> = Promise.resolve();
  private stopped = false;

  constructor(
    private readonly home: Shard,
    private readonly forget: () => void,
    private readonly onIdsWanted: (hold: string, highest: bigint) => void,
  ) {}

  /** Never rejects: until a later call succeeds, the router relies on its own periodic checks. */
  async listen(): Promise<void> {
    const { primary, options } = this.home;
    if (this.listening && this.listening.node !== primary) void this.listening.connection.close();
    if (!primary || this.stopped) return;
    if (!this.listening) {
      const connection = listenerOn(primary, 'pgyard catalog', options, () => (this.listening = undefined));
      this.listening = { connection, node: primary, ready: this.subscribe(connection).catch(() => connection.close()) };
    }
    await within(options.nodeTimeoutMs, this.listening.ready, true);
  }

  /** After a commit that changed the schema. Never rejects, since the commit stands. */
  async announce(limitMs: number): Promise<void> {
    const { primary } = this.home;
    if (!primary) return;
    const ownPid = this.listening?.connection.backendPid ?? 0;
    const holders = async (): Promise<unknown[]> =>
      (await withControl(primary, (connection) => connection.rows(HOLDERS_SQL, [ownPid]))).flat();
    const deadline = performance.now() + limitMs;
    try {
      const before = new Set(await holders());
      if (before.size === 0) return;
      await withControl(primary, (connection) =>
        connection.rows(`select pg_catalog.pg_notify('${SCHEMA_CHANNEL}', $1)`, [ownPid]),
      );
      while ((await holders()).some((holder) => before.has(holder)) && performance.now() < deadline)
        await sleep(POLL_MS);
    } catch {
      // The home shard has gone, and with it every listener's connection: each forgets when it listens again.
    }
  }

  stop(): Promise<void> | undefined {
    this.stopped = true;
    return this.listening?.connection.close();
  }

  private async subscribe(connection: NodeConnection): Promise<void> {
    if (!(await openToListen(connection, this.home.options))) return;
    connection.owner = {
      lost: () => undefined,
      notification: ({ payload }) => {
        if (payload === String(connection.backendPid)) return;
        const [, hold, id] = WANTED_IDS.exec(payload ?? '') ?? [];
        if (hold && id) return this.onIdsWanted(hold, BigInt(id));
        this.forget();
        this.answering = this.answering.then(() => this.answer(connection)).catch(() => connection.close());
      },
    };
    await (this.answering = connection.run(
      `listen ${SCHEMA_CHANNEL}; select pg_catalog.pg_advisory_lock_shared(${FORMAT_LOCK_CLASS}, ${CATALOG_FORMAT}),
        pg_catalog.pg_advisory_lock_shared(${SCHEMA_LISTENER_CLASS}, ${this.turn})`,
    ));
    this.forget();
  }

  private async answer(connection: NodeConnection): Promise<void> {
    await connection.run(`select pg_catalog.pg_advisory_lock_shared(${SCHEMA_LISTENER_CLASS}, ${this.turn + 1});
      select pg_catalog.pg_advisory_unlock_shared(${SCHEMA_LISTENER_CLASS}, ${this.turn++})`);
    // Another change may have been committed meanwhile, whose author takes this for the answer to it.
    this.forget();
  }
}
