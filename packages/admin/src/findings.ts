import { YardError } from '@pgyard/errors';

/** Several checks failed. A lone failure is thrown as itself. */
export class ChecksFailedError extends YardError {
  constructor(readonly problems: readonly YardError[]) {
    super(
      'PGYARD_CHECKS_FAILED',
      `${problems.length} checks failed: ${problems.map((problem) => problem.message).join(' ')}`,
      'correct each of them and run the command again.',
    );
  }
}

/** Gathers what checks find, so that one run reports all of it. */
export class Findings {
  readonly warnings: string[] = [];
  private readonly problems: YardError[] = [];

  refuse(...problem: ConstructorParameters<typeof YardError>): void {
    this.problems.push(new YardError(...problem));
  }

  warn(message: string): void {
    this.warnings.push(message);
  }

  /** Ends a stage of checks, where the next would make no sense after a failure. */
  stopIfRefused(): void {
    const [first, second] = this.problems;
    if (first) throw second ? new ChecksFailedError(this.problems) : first;
  }
}
