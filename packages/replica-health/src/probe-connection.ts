import pg from 'pg';

export type ClientConstructor = new (config: pg.ClientConfig) => pg.Client;
export type TextRow = readonly (string | null)[];

const AS_TEXT: pg.CustomTypesConfig = { getTypeParser: () => (text: string) => text };

/** One connection for probes, opened on demand. It never keeps the process alive. */
export class ProbeConnection {
  private current: { client: pg.Client; opened: Promise<unknown>; last?: Promise<unknown> } | undefined;

  constructor(
    private readonly config: pg.ClientConfig,
    private readonly Client: ClientConstructor,
    private readonly onLost: () => void,
  ) {}

  get isOpen(): boolean {
    return this.current !== undefined;
  }

  async row(text: string): Promise<TextRow> {
    const current = (this.current ??= this.open());
    const { client, opened, last } = current;
    // pg has deprecated its own queue.
    const answer = Promise.all([opened, last]).then(() => client.query<(string | null)[]>({ text, rowMode: 'array' }));
    current.last = answer.catch(() => undefined);
    return (await answer).rows[0] ?? [];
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
      types: AS_TEXT,
      // The application's limits are meant for its own statements.
      statement_timeout: undefined,
      query_timeout: undefined,
      connectionTimeoutMillis: undefined,
      ...{ binary: false },
    });
    const forget = (): boolean => {
      const wasCurrent = this.current?.client === client;
      if (wasCurrent) this.close();
      return wasCurrent;
    };
    client.on('error', () => {
      if (forget()) this.onLost();
    });
    const opened = client.connect();
    opened.catch(forget);
    (client as pg.Client & { unref(): void }).unref();
    return { client, opened };
  }
}
