import { Body } from './body';
import { protocolViolation } from './errors';

/** The messages that a client may send once it has signed in, by their first byte. */
export const MESSAGE_KINDS = {
  Q: 'query',
  P: 'parse',
  B: 'bind',
  D: 'describe',
  E: 'execute',
  C: 'close',
  H: 'flush',
  S: 'sync',
  F: 'function-call',
  d: 'copy-data',
  c: 'copy-done',
  f: 'copy-fail',
  X: 'terminate',
  p: 'password',
} as const;

export interface Message {
  readonly kind: (typeof MESSAGE_KINDS)[keyof typeof MESSAGE_KINDS];
  readonly body: Buffer;
}

export interface Parse {
  readonly name: string;
  readonly text: string;
  readonly types: readonly number[];
}

export interface Bind {
  readonly portal: string;
  readonly statement: string;
  /** None for all text, one for all alike, or one for each. True is binary. */
  readonly parameterFormats: readonly boolean[];
  readonly values: readonly (Buffer | null)[];
  readonly resultFormats: readonly boolean[];
  readonly bytes: number;
}

/** What Describe and Close name. */
export interface Target {
  readonly isPortal: boolean;
  readonly name: string;
}

export interface Execute {
  readonly portal: string;
  readonly maxRows: number;
}

const [PORTAL, STATEMENT] = [0x50, 0x53];

/** For Query, CopyFail and a password. */
export function readString({ body: bytes }: Message): string {
  const body = new Body(bytes);
  return body.end(body.string());
}

export function readParse({ body: bytes }: Message): Parse {
  const body = new Body(bytes);
  return body.end({ name: body.string(), text: body.string(), types: body.list(() => body.uint32()) });
}

export function readBind({ body: bytes }: Message): Bind {
  const body = new Body(bytes);
  const format = (): boolean => {
    const code = body.uint16();
    if (code > 1) throw protocolViolation(`unsupported format code: ${code}`);
    return code === 1;
  };
  return body.end({
    portal: body.string(),
    statement: body.string(),
    parameterFormats: body.list(format),
    values: body.list(() => body.value()),
    resultFormats: body.list(format),
    bytes: bytes.length,
  });
}

export function readTarget({ kind, body: bytes }: Message): Target {
  const body = new Body(bytes);
  const type = body.byte();
  if (type !== PORTAL && type !== STATEMENT)
    throw protocolViolation(`invalid ${kind.toUpperCase()} message subtype ${type}`);
  return body.end({ isPortal: type === PORTAL, name: body.string() });
}

export function readExecute({ body: bytes }: Message): Execute {
  const body = new Body(bytes);
  const [portal, maxRows] = [body.string(), body.int32()];
  return body.end({ portal, maxRows: maxRows > 0 ? maxRows : Infinity });
}

export function isBinaryAt(formats: readonly boolean[], index: number): boolean {
  return formats[formats.length === 1 ? 0 : index] === true;
}
