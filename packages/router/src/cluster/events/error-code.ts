/** All that an event says about an error. Its message, detail and hint may quote the application's values. */
export function errorCodeOf(error: unknown): string {
  const { code } = (error ?? {}) as { code?: unknown };
  return typeof code === 'string' && /^[A-Z\d_]{1,48}$/.test(code) ? code : 'OTHER';
}
