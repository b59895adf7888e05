import { Body } from '../protocol/body';
import { FatalError } from '../protocol/errors';

export interface Startup {
  readonly kind: 'startup';
  readonly user: string;
  readonly database: string;
  /** By their names in lower case. */
  readonly settings: ReadonlyMap<string, string>;
  /** Set if it asks for more than version 3.0 of the protocol has: the names of such options. */
  readonly newer: readonly string[] | undefined;
}

export interface Cancel {
  readonly kind: 'cancel';
  readonly pid: number;
  readonly secret: number;
}

export type StartupPacket = Startup | Cancel | { readonly kind: 'ssl' | 'gss' };

export const PROTOCOL_VERSION = 3 << 16;
const [CANCEL, SSL, GSS] = [80877102, 80877103, 80877104];
const NOT_SETTINGS = ['user', 'database', 'options', 'replication'];
const PROTOCOL_OPTION = '_pq_.';

export function readStartup(packet: Buffer): StartupPacket {
  const body = new Body(packet);
  const code = body.uint32();
  if (code === SSL || code === GSS) return body.end({ kind: code === SSL ? 'ssl' : 'gss' } as const);
  if (code === CANCEL) return body.end({ kind: 'cancel', pid: body.int32(), secret: body.int32() } as const);
  if (code >>> 16 !== 3)
    throw new FatalError('0A000', `unsupported frontend protocol ${code >>> 16}.${code & 0xffff}: server supports 3.0`);
  const given = new Map<string, string>();
  for (let name = body.string(); name !== ''; name = body.string()) given.set(name, body.string());
  const user = body.end(given.get('user'));
  if (!user) throw new FatalError('28000', 'no PostgreSQL user name specified in startup packet');
  if (!['false', 'off', 'no', '0'].includes(given.get('replication')?.toLowerCase() ?? 'false'))
    throw new FatalError('0A000', "pgyard's gateway takes no replication connections", 'Connect to each shard itself.');

  const options = [...given.keys()].filter((name) => name.startsWith(PROTOCOL_OPTION));
  const own = [...given].filter(([name]) => !NOT_SETTINGS.includes(name) && !options.includes(name));
  const settings = [...settingsIn(given.get('options') ?? ''), ...own];
  return {
    kind: 'startup',
    user,
    database: given.get('database') || user,
    settings: new Map(settings.map(([name, value]) => [name.toLowerCase(), value])),
    newer: code !== PROTOCOL_VERSION || options.length > 0 ? options : undefined,
  };
}

/** Reads `-c name=value` and `--name=value`. Spaces part the words, unless a backslash comes before. */
function settingsIn(options: string): [string, string][] {
  const words = (options.match(/(?:\\[^]?|[^\s\\])+/g) ?? []).map((word) => word.replace(/\\([^]?)/g, '$1'));
  const settings: [string, string][] = [];
  for (let word = words.shift(); word !== undefined; word = words.shift()) {
    const [, name, value] = /^-[c-]([^=]+)=([^]*)$/.exec(word === '-c' ? `-c${words.shift()}` : word) ?? [];
    if (name === undefined || value === undefined)
      throw new FatalError(
        '42601',
        `invalid command-line argument for server process: ${word}`,
        'Write -c name=value.',
      );
    settings.push([name.replaceAll('-', '_'), value]);
  }
  return settings;
}
