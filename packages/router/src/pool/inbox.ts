import type { EventEmitter } from 'node:events';
import type pg from 'pg';
import type { HeldNotifications } from '../commit/held-notifications';

/** Emits one client's notifications. With pg nothing that a client reports overtakes one, so the rest can wait here. */
export class Inbox {
  /** When the last one that is held may be emitted. */
  private last: Promise<void> | undefined;

  constructor(
    private readonly client: EventEmitter,
    private readonly held: HeldNotifications,
  ) {}

  get isEmpty(): boolean {
    return this.last === undefined;
  }

  add(message: pg.Notification): void {
    if (this.client.listenerCount('notification') === 0) return;
    const released = this.held.hold(message) ?? this.last;
    if (!released) return void this.client.emit('notification', message);
    this.last = released;
    this.afterHeld(() => {
      if (this.last === released) this.last = undefined;
      this.client.emit('notification', message);
    });
  }

  /** Calls `next` after those that have come so far. Outside any promise, so that what it throws is uncaught, as with pg. */
  afterHeld(next: () => void): void {
    if (this.last) void this.last.then(() => process.nextTick(next));
    else process.nextTick(next);
  }

  /** `afterHeld` as a promise. */
  delivered(): Promise<void> {
    return new Promise((resolve) => this.afterHeld(resolve));
  }
}
