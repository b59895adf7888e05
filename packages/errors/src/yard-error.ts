export type YardErrorCode = `PGYARD_${string}`;

/** An error of pgyard's own. Errors that a server sends pass through as pg's `DatabaseError`. */
export class YardError extends Error {
  override readonly name: string = 'YardError';
  /** Stable from release to release. */
  readonly code: YardErrorCode;
  /** What to do about it. */
  readonly hint: string;

  constructor(code: YardErrorCode, message: string, hint: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
    this.hint = hint;
  }
}
