import type { Route, Statement } from '@pgyard/planner';
import { checkNeedsNoBlock, type RawClient } from '@pgyard/router/internal';

/**
 * As on a server, the statements of one text, or those that come before one Sync, commit together or not at all. A BEGIN
 * among them makes that a transaction block.
 */
export class ImplicitTransaction {
  isOpen = false;

  constructor(private readonly client: RawClient) {}

  /** Before a statement that others may follow. Says whether it has begun a transaction. */
  async open({ action }: Statement, route?: Route): Promise<boolean> {
    if (this.client.transactionStatus !== 'I' || ['begin', 'commit', 'rollback'].includes(action.kind)) return false;
    await this.client.run({ text: 'begin', route });
    return (this.isOpen = true);
  }

  /** Before each statement. Gives its command tag if there is nothing left to run. */
  meet({ action }: Statement): string | undefined {
    if (!this.isOpen) return undefined;
    checkNeedsNoBlock(action);
    if (action.kind === 'commit' || action.kind === 'rollback') {
      this.isOpen = false;
      this.client.emit('notice', {
        severity: 'WARNING',
        code: '25P01',
        message: 'there is no transaction in progress',
      });
    }
    if (action.kind !== 'begin') return undefined;
    this.isOpen = false;
    if (action.modes.readOnly !== undefined || action.modes.isolation) return undefined;
    return action.command === 'BEGIN' ? 'BEGIN' : 'START TRANSACTION';
  }

  async end(how: 'commit' | 'rollback'): Promise<void> {
    if (!this.isOpen) return;
    this.isOpen = false;
    if (this.client.transactionStatus !== 'I') await this.client.run({ text: how });
  }
}
