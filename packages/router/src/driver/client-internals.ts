import pg from 'pg';

interface Members {
  _types: pg.CustomTypesConfig;
  _queryable: boolean;
  _ending: boolean;
  _Promise: PromiseConstructor;
  binary: boolean;
  connectionParameters: { query_timeout?: number | false };
}

/** pg.Client without the methods that a client with no connection of its own must replace. */
export const ClientBase = pg.Client as unknown as new (
  config: pg.ClientConfig,
) => Omit<pg.Client, 'query' | 'connect' | 'end' | 'getTransactionStatus'>;

/** What pg's constructor made of a client's options, and the flags that pg-pool reads. */
export class ClientInternals {
  private readonly client: Members;

  constructor(client: InstanceType<typeof ClientBase>) {
    this.client = client as unknown as Members;
  }

  get types(): pg.CustomTypesConfig {
    return this.client._types;
  }

  get Promise(): PromiseConstructor {
    return this.client._Promise;
  }

  get binary(): boolean {
    return this.client.binary;
  }

  get queryTimeoutMs(): number | false | undefined {
    return this.client.connectionParameters.query_timeout;
  }

  get isEnding(): boolean {
    return this.client._ending;
  }

  markEnding(): void {
    this.client._ending = true;
  }

  markBroken(): void {
    this.client._queryable = false;
  }
}
