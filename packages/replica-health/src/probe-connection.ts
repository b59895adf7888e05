import { direct } from '@pgyard/errors';
import pg from 'pg';

export type ClientConstructor = new (config: pg.ClientConfig) => pg.Client;
export type TextRow = readonly (string | null)[];

const nothing = (): void => undefined;

/** As text, and without the cost of one of pg's results: a pool that reads its writes probes after each of them. */
function firstRow(client: pg.Client, text: string): Promise<TextRow> {
  return new Promise((resolve, reject) => {
    let row: TextRow | undefined;
    const query = {
      text,
      submit: (connection: pg.Connection): void => connection.query(text),
      handleRowDescription: nothing,
      handleDataRow: ({ fields }: { fields: TextRow }): void => void (row ??= fields),
      handleCommandComplete: nothing,
      handleError: reject,
      handleReadyForQuery: (): void => resolve(row ?? []),
    };
    client.query(query);
  });
}

/** One connection for probes, opened on demand. It never keeps the process alive. */
export class ProbeConnection {
  private current: { client: pg.Client; opened: Promise<unknown>; last: Promise<unknown> } | undefined;

  constructor(
    private readonly config: pg.ClientConfig,
    private readonly Client: ClientConstructor,
    private readonly onLost: () => void,
  ) {}

  get isOpen(): boolean {
    return this.current !== undefined;
  }

  row(text: string): Promise<TextRow> {
    const current = (this.current ??= this.open());
    const { client, opened, last } = current;
    // pg has deprecated its own queue.
    const answer = last.then(() => opened).then(() => firstRow(client, text));
    current.last = answer.catch(() => undefined);
    return answer;
  }

  /** Does not wait for the server, which may be silent. */
  close(): void {
    const client = this.current?.client;
    this.current = undefined;
    client?.end(() => undefined);
    client?.connection.stream.destroy();
  }

  private open(): NonNullable<ProbeConnection['current']> {
    const client = new this.Client({
      ...this.config,
      application_name: 'pgyard probe',
      // The application's limits are meant for its own statements.
      statement_timeout: undefined,
      query_timeout: undefined,
      connectionTimeoutMillis: undefined,
      ...{ pipeline: false },
    });
    direct(client);
    const forget = (): boolean => {
      const wasCurrent = this.current?.client === client;
      if (wasCurrent) this.close();
      return wasCurrent;
    };
    client.on('error', () => {
      if (forget()) this.onLost();
    });
    // With a callback, as pg.Pool does it: an application's own Client may know no other way.
    const opened = new Promise<void>((resolve, reject) => {
      client.connect((error: Error | null) => (error ? reject(error) : resolve()));
    });
    opened.catch(forget);
    (client as pg.Client & { unref(): void }).unref();
    return { client, opened, last: Promise.resolve() };
  }
}
