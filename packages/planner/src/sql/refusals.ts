import { YardError } from '@pgyard/errors';

export function unsupported(message: string, hint: string): YardError {
  return new YardError('PGYARD_UNSUPPORTED', message, hint);
}

/** What one server would refuse too. The router passes it on as that server's error. */
export class InvalidSql extends Error {
  constructor(
    readonly sqlState: string,
    message: string,
  ) {
    super(message);
  }
}
