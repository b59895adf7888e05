// Registered, so that several copies of pgyard in one process agree on it.
const DIRECT = Symbol.for('pgyard.direct');

/** Keeps `pgyard/register` from routing a `pg.Client` that must reach the one server that it names. */
export function direct<Client extends object>(client: Client): Client {
  return Object.defineProperty(client, DIRECT, { value: true });
}

export function isDirect(client: object): boolean {
  return DIRECT in client;
}
