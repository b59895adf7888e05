import { mapVersionLockClass } from '@pgyard/shard-map/internal';
import type { NodeConnection } from './node-connection';

/** The advisory lock by which a connection tells the mover that it may carry work planned on this version of the map. */
export class MapVersionLock {
  /** A statement or a transaction relies on it. */
  inUse = true;
  /** It is to be given up as soon as nothing does. */
  recalled = false;
  /** The newest map for which the connection's open transaction has been checked. */
  checkedFor: number;

  constructor(
    readonly connection: NodeConnection,
    readonly version: number,
    private readonly routerId: number,
    /** The locks on its shard, which it is among for as long as it lasts. */
    private readonly siblings: Set<MapVersionLock>,
  ) {
    this.checkedFor = version;
    connection.mapLock = this;
    siblings.add(this);
  }

  /** Behind a pooler the backend is not ours, and the lock would stay on it. */
  sql(action: 'lock' | 'unlock'): string {
    return `select pg_catalog.pg_advisory_${action}_shared(${mapVersionLockClass(this.version)}, ${this.routerId})
      where pg_catalog.pg_backend_pid() = ${Number(this.connection.processId)}`;
  }

  rest(): void {
    this.inUse = false;
    if (this.recalled) this.recall();
  }

  recall(): void {
    this.recalled = true;
    if (!this.inUse && !this.connection.busy) this.giveUp();
  }

  giveUp(): void {
    this.forget();
    this.connection.runAside(this.sql('unlock'));
  }

  /** The lock has gone, with its connection or by the application's own `pg_advisory_unlock_all()`. */
  forget(): void {
    this.siblings.delete(this);
    if (this.connection.mapLock === this) this.connection.mapLock = undefined;
  }
}
