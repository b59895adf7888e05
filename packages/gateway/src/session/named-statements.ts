import type { Statement } from '@pgyard/planner';
import { serverError } from '@pgyard/router/internal';
import { MAX_HELD_BYTES, MAX_STATEMENTS } from '../limits';
import type { PreparedStatement } from './prepared-statement';

/** A statement's analysis takes about this much for each character of its text. */
const BYTES_PER_CHARACTER = 60;

/** A client's prepared statements. The empty name is that of the unnamed one. */
export class NamedStatements {
  private readonly all = new Map<string, PreparedStatement>();
  private bytes = 0;

  get(name: string): PreparedStatement {
    const found = this.all.get(name);
    if (found) return found;
    throw serverError(
      '26000',
      `${name ? `prepared statement "${name}"` : 'unnamed prepared statement'} does not exist`,
    );
  }

  add(prepared: PreparedStatement): void {
    const { name } = prepared.parse;
    if (this.all.has(name)) throw serverError('42P05', `prepared statement "${name}" already exists`);
    if (name && (this.all.size >= MAX_STATEMENTS || this.bytes + sizeOf(prepared) > MAX_HELD_BYTES)) {
      const message = 'the gateway keeps no more prepared statements for this client';
      throw serverError('54000', message, "Close some, or make the driver's cache of statements smaller.");
    }
    this.all.set(name, prepared);
    this.bytes += sizeOf(prepared);
  }

  delete(name: string): boolean {
    const found = this.all.get(name);
    if (found) this.bytes -= sizeOf(found);
    return this.all.delete(name);
  }

  /** After a statement has run: DEALLOCATE ALL and DISCARD ALL also mean those that no server has. */
  follow({ action }: Statement): void {
    if ((action.kind === 'deallocate' && action.name === undefined) || (action.kind === 'discard' && action.all))
      for (const name of this.all.keys()) if (name) this.delete(name);
  }
}

function sizeOf({ parse }: PreparedStatement): number {
  return parse.name ? parse.name.length + 8 * parse.types.length + BYTES_PER_CHARACTER * parse.text.length : 0;
}
