import type pg from 'pg';
import type { Options } from '../../config/options';
import { millisecondsOf, Settings } from '../../config/settings';
import { Connection } from '../../driver/connection';
import type { Stored } from '../../driver/messages';
import type { MapVersionLock } from './map-version-lock';

/** A connection with what the pool knows of its session. */
export class NodeConnection extends Connection {
  readonly openedAt = performance.now();
  settings = Settings.NONE;
  /** It holds state of its client's that cannot be moved. */
  pinned = false;
  /** Known only with sharding or multiplex. Behind a pooler it changes from one transaction to the next. */
  backendPid: number | undefined;
  isPooled = false;
  /** Only its client_encoding tells a shard with `routersOnly` that it is a router's. */
  hasPooledMark = false;
  /** What statement_timeout it began with. Known like `backendPid`. */
  timeoutMs = 0;
  /** The client that last ran something on it which may draw from a sequence. */
  drawnBy: object | undefined;
  mapLock: MapVersionLock | undefined;
  uses = 0;
  idleSince = 0;
  private ownStatements: Map<string, Stored> | undefined;

  constructor(config: pg.ClientConfig, options: Options, onEnd: (connection: NodeConnection) => void) {
    super(config, options.pg.Client, () => {
      this.mapLock?.forget();
      onEnd(this);
    });
  }

  /** For a text of ours on a control connection, which would cost more to plan than to run. None behind a pooler. */
  storedAs(text: string): Stored | undefined {
    if (this.isPooled) return undefined;
    const statements = (this.ownStatements ??= new Map<string, Stored>());
    let stored = statements.get(text);
    if (!stored) {
      const name = `pgyard_own_${statements.size}`;
      // The name may be left from a first run that failed.
      statements.set(text, (stored = { name, fields: undefined, evicts: [name] }));
    }
    return stored;
  }

  /** After a change of settings, which may have removed that mark. Admitting it again puts the mark back. */
  doubtMark(): void {
    if (this.hasPooledMark) this.mapLock?.forget();
  }

  async learnBackend(): Promise<void> {
    const sql = `select pg_catalog.pg_backend_pid(), pg_catalog.current_setting('statement_timeout')`;
    const [pid, timeout] = (await this.rows(sql))[0] ?? [];
    if (this.backendPid === undefined) this.timeoutMs = millisecondsOf(timeout ?? '0');
    this.backendPid = Number(pid);
    this.isPooled = this.backendPid !== this.processId;
  }
}
