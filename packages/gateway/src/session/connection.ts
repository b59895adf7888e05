import type { RawClient } from '@pgyard/router/internal';
import type { MessageReader } from '../protocol/message-reader';
import type { MessageWriter } from '../protocol/message-writer';

/** The two sides of a session: the socket of the program that has signed in, and its client of the pool. */
export interface Connection {
  readonly reader: MessageReader;
  readonly writer: MessageWriter;
  readonly client: RawClient;
}
