import pg from 'pg';

export type ClientConstructor = new (config: pg.ClientConfig) => pg.Client;
export type TextRow = readonly (string | null)[];

const AS_TEXT: pg.CustomTypesConfig = { getTypeParser: () => (text: string) => text };

/** One connection for probes, opened on demand. It never keeps the process alive. */
export class ProbeConnection {
  private current: { client: pg.Client; opened: Promise<unknown> } | undefined;

  constructor(
    private readonly config: pg.ClientConfig,
    private readonly Client: ClientConstructor,
    private readonly onLost: () => void,
  ) {}

  get isOpen(): boolean {
    return this.current !== undefined;
  }

  async row(text: string): Promise<TextRow> {
    const { client, opened } = (this.current ??= this.open());
    await opened;
    const { rows } = await client.query<(string | null)[]>({ text, rowMode: 'array' });
    return rows[0] ?? [];
  }

  /** Does not wait for the server, which may be silent. */
  close(): void {
    const client = this.current?.client;
    this.current = undefined;
    client?.end(() => undefined);
    client?.connection.stream.destroy();
  }

  private open(): { client: pg.Client; opened: Promise<unknown> } {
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
