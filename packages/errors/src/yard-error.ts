/** The `code` of a `YardError`. docs/errors.md lists them. */
export type YardErrorCode = `PGYARD_${string}`;

/** An error of pgyard's own. Errors that a server sends pass through as pg's `DatabaseError`. */
export class YardError extends Error {
  /** Always `'YardError'`, also in subclasses. */
  override readonly name: string = 'YardError';
  /** Says what went wrong. Unlike the message, it is stable from release to release. */
  readonly code: YardErrorCode;
  /** What to do about the error, in words. */
  readonly hint: string;

  /** `options.cause` becomes the error's `cause`. */
  constructor(code: YardErrorCode, message: string, hint: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
    this.hint = hint;
  }
}
