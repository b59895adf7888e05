/** What differs between the users of an `AdminConnection`: time limits, and the errors that they report. */
export interface ConnectionPolicy {
  /** How long to wait for the server to accept the connection, or to answer one statement. */
  readonly timeoutMs: number;
  /** The message of the error when that time is up. */
  readonly timeoutMessage: string;
  /** The SQLSTATEs after which the connection counts as lost. It always does after an error that has none. */
  readonly lostStates?: RegExp;
  /** Close a lost connection at once, so that it can run nothing more. Default: leave that to the caller. */
  readonly closeWhenLost?: boolean;
  /** The error for a failed connect or statement. `message` names the server. Default: pg's own error. */
  readonly statementError?: (message: string, cause: unknown, isLost: boolean) => Error;
  /** The SQL that starts a transaction. Default `BEGIN`. */
  readonly begin?: string;
  /** Whether to send ROLLBACK after this error in a transaction, rather than drop the socket. Default: always. */
  readonly canRollBack?: (error: unknown) => boolean;
  /** The error for a failed transaction. Default: the one that ended it. */
  readonly transactionError?: (error: unknown) => Error;
}
