/** Whatever was thrown, as an error. */
export function asError(thrown: unknown): Error {
  // Not `instanceof`: errors from Node's own modules fail that test inside a VM context.
  return typeof thrown === 'object' && thrown !== null && 'message' in thrown
    ? (thrown as Error)
    : new Error(String(thrown));
}

/** The SQLSTATE of an error that a server sent, or undefined for any other. */
export function sqlStateOf(error: unknown): string | undefined {
  const { code, severity } = (error ?? {}) as { code?: unknown; severity?: unknown };
  return typeof code === 'string' && severity !== undefined ? code : undefined;
}

/** Text for an error, also for the AggregateError without a message that a failed connect to `localhost` gives. */
export function describeError(error: Error): string {
  return error.message || (error as NodeJS.ErrnoException).code || error.name;
}
