import { randomInt } from 'node:crypto';
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { YardError } from '@pgyard/errors';
import type { Address } from './types';

export const LOOPBACK = '127.0.0.1';

// Below the ranges that kernels use for outgoing connections, which could take the port of a stopped node.
const FIRST_PORT = 15_000;
const LAST_PORT = 32_000;
const ATTEMPTS = 200;

/** Free loopback ports. The UDP port of the same number is held as a lock that other sandboxes respect. */
export class Ports {
  private readonly locks: Socket[] = [];

  async reserve(): Promise<Address> {
    let cause: unknown;
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const port = randomInt(FIRST_PORT, LAST_PORT);
      const lock = createSocket('udp4').unref();
      try {
        await once(lock.bind(port, LOOPBACK), 'listening');
        const trial = createServer((socket) => socket.destroy());
        await once(trial.listen(port, LOOPBACK), 'listening');
        await once(trial.close(), 'close');
        this.locks.push(lock);
        return { host: LOOPBACK, port };
      } catch (error) {
        lock.close();
        cause = error;
      }
    }
    throw new YardError(
      'PGYARD_SANDBOX_NO_PORT',
      `found no free port on ${LOOPBACK} between ${FIRST_PORT} and ${LAST_PORT}.`,
      'check that the loopback interface is up and that this process may listen on it.',
      { cause },
    );
  }

  release(): void {
    for (const lock of this.locks.splice(0)) lock.close();
  }
}
