import { YardError } from '@pgyard/errors';

export function unsupported(message: string, hint: string): YardError {
  return new YardError('PGYARD_UNSUPPORTED', message, hint);
}
