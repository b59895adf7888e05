import pg from 'pg';
import { Pool } from '../src';

const routing = () => new Pool({ routing: true });

/** Runs `work` as if pg had no such member. */
function without(owner: object, name: string, work: () => void) {
  const descriptor = Object.getOwnPropertyDescriptor(owner, name);
  delete owner[name];
  try {
    work();
  } finally {
    Object.defineProperty(owner, name, descriptor);
  }
}

test.each([
  ['pool._pulseQueue', Object.getPrototypeOf(pg.Pool.prototype)],
  ['Client.getTransactionStatus', pg.Client.prototype],
  ['Connection.sendCopyFail', pg.Connection.prototype],
  ['Query._checkForMultirow', pg.Query.prototype],
  ['Result.addFields', pg.Result.prototype],
  ['utils.prepareValue', pg.utils],
])('a pg without %s is refused when a pool that routes is made', (member, owner) => {
  without(owner, member.split('.')[1], () => {
    expect(routing).toThrow(
      expect.objectContaining({ code: 'PGYARD_DRIVER_UNSUPPORTED', message: expect.stringContaining(`: ${member}.`) }),
    );
    expect(new Pool()).toBeInstanceOf(pg.Pool);
  });
});
