import fc from 'fast-check';
import { PassThrough } from 'node:stream';
import { MessageReader } from '../src/protocol/message-reader';
import { readStartup } from '../src/server/startup';
import { dateText, daysOf, microsecondsOf, timestampText } from '../src/values/time';

const SEEDED = { seed: 1, numRuns: 200 };

function framed(body: Uint8Array) {
  const header = Buffer.from('d0000');
  header.writeInt32BE(body.length + 4, 1);
  return Buffer.concat([header, body]);
}

test('messages come out whole, wherever the stream is cut', () =>
  fc.assert(
    fc.asyncProperty(
      fc.array(fc.uint8Array()),
      fc.infiniteStream(fc.integer({ min: 1, max: 30 })),
      async (bodies, sizes) => {
        const socket = new PassThrough({ objectMode: true });
        const reader = new MessageReader(socket as never, 1000);
        for (let rest = Buffer.concat(bodies.map(framed)), size; rest.length > 0; rest = rest.subarray(size))
          socket.write(rest.subarray(0, (size = sizes.next().value)));
        socket.end();
        const read = [];
        while (await reader.arrival()) read.push([...reader.take().body]);
        expect(read).toEqual(bodies.map((body) => [...body]));
      },
    ),
    SEEDED,
  ));

test('a time reads back from its text', () => {
  const DAY = 86_400_000_000n;
  const microseconds = fc.bigInt({ min: -730_119n * DAY, max: 2_921_940n * DAY - 1n });
  fc.assert(
    fc.property(microseconds, (time) => microsecondsOf(timestampText(time)) === time),
    SEEDED,
  );
  expect([-730_120, -730_119, 2_921_939, 2_921_940].map(dateText)).toEqual([
    undefined,
    '0001-01-01',
    '9999-12-31',
    undefined,
  ]);
  expect(daysOf('2000-03-01')).toBe(60);
});

test.each([
  ['-c a=1 -cb=2 --c-d=x=y', { a: '1', b: '2', c_d: 'x=y' }],
  ['  -c   Search_Path=a,\\ b\\\\ ', { search_path: 'a, b\\' }],
  ['-c a=', { a: '' }],
])('the startup options %j are settings', (options, settings) => {
  const packet = Buffer.from(`\0\x03\0\0user\0u\0options\0${options}\0\0`);
  expect(readStartup(packet)).toMatchObject({ user: 'u', database: 'u', settings: new Map(Object.entries(settings)) });
});
