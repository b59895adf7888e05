import type { EventEmitter } from 'node:events';
import { inspect } from 'node:util';
import type { PoolEvents } from './events';

export type Emitter = Pick<EventEmitter, 'listenerCount' | 'rawListeners'>;

/** A pool's listeners. One that fails harms neither the statement nor the others. */
export class Listeners {
  private readonly warnedOf = new Set<string>();

  constructor(private readonly pool: Emitter) {}

  hears(name: keyof PoolEvents): boolean {
    return this.pool.listenerCount(name) > 0;
  }

  tell<Name extends keyof PoolEvents>(name: Name, event: PoolEvents[Name]): void {
    for (const listener of this.pool.rawListeners(name) as ((event: unknown) => unknown)[]) {
      try {
        const result = listener.call(this.pool, event) as Partial<Promise<unknown>> | null | undefined;
        void result?.catch?.((error) => this.warn(name, error));
      } catch (error) {
        this.warn(name, error);
      }
    }
  }

  // Once, since it would otherwise come with every statement.
  private warn(name: string, error: unknown): void {
    if (this.warnedOf.has(name)) return;
    this.warnedOf.add(name);
    process.emitWarning(`a listener for the pool's "${name}" event failed. Later failures are not reported.`, {
      code: 'PGYARD_LISTENER_FAILED',
      detail: inspect(error),
    });
  }
}
