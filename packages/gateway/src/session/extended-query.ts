import { serverError } from '@pgyard/router/internal';
import pg from 'pg';
import { readBind, readExecute, readParse, readTarget, type Message } from '../protocol/client-messages';
import { protocolViolation } from '../protocol/errors';
import { isSelect } from './results';
import { executePortal, fetch } from './execute-portal';
import type { Portal } from './portals';
import { checkNotFailed, PreparedStatement } from './prepared-statement';
import type { SessionState } from './session-state';

const TAKEN_WHEN_FAILED = ['commit', 'rollback', 'rollback-to', 'empty'];

/**
 * Answers Parse, Bind, Describe, Execute and Close. Most clients send those in one packet, with an unnamed statement and
 * in text. No server is then asked for a description: the result has it.
 */
export class ExtendedQuery {
  private owesDescription = false;

  constructor(private readonly state: SessionState) {}

  async parse(message: Message): Promise<void> {
    const { connection, statements } = this.state;
    const parse = readParse(message);
    if (!parse.name) statements.delete('');
    const prepared = new PreparedStatement(connection.client, parse);
    this.checkTaken(prepared);
    const canWait = !parse.name && prepared.statement.parsed && connection.reader.peek()?.kind === 'bind';
    if (!canWait) await this.described(prepared);
    statements.add(prepared);
    connection.writer.signal('parse-complete');
  }

  async bind(message: Message): Promise<void> {
    const { connection, statements, portals } = this.state;
    const bind = readBind(message);
    const prepared = statements.get(bind.statement);
    this.checkTaken(prepared);
    if (!bind.portal) await portals.close('');
    const fields = prepared.runsUndescribed(bind) ? undefined : await this.described(prepared);
    const call = await prepared.call(bind);
    const { resultFormats: formats, bytes } = bind;
    if (fields?.length && formats.length > 1 && formats.length !== fields.length)
      throw protocolViolation(
        `bind message has ${formats.length} result formats but query has ${fields.length} columns`,
      );
    const binary = fields && formats.includes(true) ? await prepared.binaryResults(formats) : undefined;
    portals.add(bind.portal, { prepared, call, fields, formats, binary, bytes, state: { kind: 'ready' } });
    connection.writer.signal('bind-complete');
  }

  async describe(message: Message): Promise<void> {
    const { connection, statements, portals } = this.state;
    const { isPortal, name } = readTarget(message);
    const portal = isPortal ? portals.get(name) : undefined;
    if (isPortal && !portal) return this.describeCursor(name);
    if (portal && this.isAboutToRun(name, portal)) return void (this.owesDescription = true);
    const prepared = portal?.prepared ?? statements.get(name);
    const fields = portal?.fields ?? (await this.described(prepared));
    if (!portal) connection.writer.parameterDescription(prepared.description?.parameterTypes ?? []);
    if (fields.length > 0 || isSelect(prepared.statement))
      connection.writer.rowDescription(fields, portal?.formats ?? []);
    else connection.writer.signal('no-data');
  }

  async execute(message: Message): Promise<void> {
    const { state, owesDescription } = this;
    const { reader } = state.connection;
    this.owesDescription = false;
    const execute = readExecute(message);
    const portal = state.portals.get(execute.portal);
    if (!portal && !execute.portal) throw noPortal('');
    if (!portal) return fetch(state, execute.portal, execute.maxRows);
    // A client waits for no answer before it has sent Sync or Flush.
    if (!reader.peek()) await reader.arrival();
    const isLast = reader.peek()?.kind === 'sync';
    return executePortal(state, portal, { portal: execute.portal, maxRows: execute.maxRows, isLast, owesDescription });
  }

  async close(message: Message): Promise<void> {
    const { isPortal, name } = readTarget(message);
    if (isPortal) await this.state.portals.close(name);
    else this.state.statements.delete(name);
    this.state.connection.writer.signal('close-complete');
  }

  private checkTaken({ statement }: PreparedStatement): void {
    if (!TAKEN_WHEN_FAILED.includes(statement.action.kind)) checkNotFailed(this.state.connection.client);
  }

  private async described(prepared: PreparedStatement): Promise<readonly pg.FieldDef[]> {
    const freeing = this.state.portals.freeClient();
    if (freeing) await freeing;
    return (await prepared.describe()).fields;
  }

  private isAboutToRun(name: string, { fields, state }: Portal): boolean {
    const next = fields || state.kind !== 'ready' ? undefined : this.state.connection.reader.peek();
    const execute = next?.kind === 'execute' ? readExecute(next) : undefined;
    return execute?.portal === name && execute.maxRows === Infinity;
  }

  private async describeCursor(name: string): Promise<void> {
    const { client, writer } = this.state.connection;
    if (!name) throw noPortal(name);
    const text = `FETCH FORWARD 0 FROM ${pg.escapeIdentifier(name)}`;
    const fields = await this.described(new PreparedStatement(client, { name: '', text, types: [] }));
    if (fields.length === 0) throw noPortal(name);
    writer.rowDescription(fields, []);
  }
}

function noPortal(name: string): Error {
  return serverError('34000', `portal "${name}" does not exist`);
}
