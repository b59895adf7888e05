import type { Statement } from '@pgyard/planner';
import type { RawClient } from '@pgyard/router/internal';
import { notSupported } from '../protocol/errors';
import type { MessageWriter } from '../protocol/message-writer';

/** What a server tells its clients unasked. `in_hot_standby` is left out: it says which node a statement met. */
const REPORTED = [
  ...['application_name', 'client_encoding', 'DateStyle', 'default_transaction_read_only', 'integer_datetimes'],
  ...['IntervalStyle', 'is_superuser', 'scram_iterations', 'server_encoding', 'server_version'],
  ...['session_authorization', 'standard_conforming_strings', 'TimeZone'],
];
const READ_SQL = `select name, pg_catalog.current_setting(name, true) from pg_catalog.unnest($1::pg_catalog.text[]) name`;
const ENCODING = 'client_encoding';
const ENCODING_HINT = 'Use UTF8, as with PGCLIENTENCODING=UTF8. COPY can read other files with its option ENCODING.';

/** A client's settings from its startup packet, and those that it must be told of. */
export class Settings {
  private readonly told = new Map<string, string>();
  private readonly untold = new Map<string, string>();

  /** `startup` has the names in lower case. */
  constructor(
    private readonly client: RawClient,
    private readonly startup: ReadonlyMap<string, string>,
  ) {}

  async open(): Promise<void> {
    const encoding =
      this.startup
        .get(ENCODING)
        ?.toUpperCase()
        .replace(/[^A-Z\d]/g, '') ?? 'UTF8';
    if (!['UTF8', 'UNICODE', 'SQLASCII'].includes(encoding)) throw otherEncoding(encoding);
    await this.apply([...this.startup.keys()], false);
    for (const [name, value] of await this.client.ask(READ_SQL, [REPORTED]))
      if (name && typeof value === 'string') this.untold.set(name, value);
    this.untold.set('in_hot_standby', 'off');
    // SQL_ASCII asks for no conversion, which is what it gets.
    this.untold.set(ENCODING, encoding === 'SQLASCII' ? 'SQL_ASCII' : 'UTF8');
    this.client.on('parameter', (name, value) => {
      // The one other name for UTF8 that a server reports as it was given.
      if (REPORTED.includes(name)) this.untold.set(name, name === ENCODING && value === 'UNICODE' ? 'UTF8' : value);
    });
  }

  /** Before each ReadyForQuery. */
  report(writer: MessageWriter): void {
    if (this.untold.size === 0) return;
    for (const [name, value] of this.untold) {
      if (this.told.get(name) !== value) writer.parameterStatus(name, value);
      this.told.set(name, value);
    }
    this.untold.clear();
  }

  /** After each statement that has succeeded. No promise if there is nothing to do, as is usual. */
  follow(statement: Statement | undefined): Promise<void> | undefined {
    const encoding = this.untold.get(ENCODING) ?? 'UTF8';
    const isRaw = encoding === 'SQL_ASCII' && this.told.get('server_encoding') === 'UTF8';
    if (encoding !== 'UTF8' && !isRaw) return this.undoEncoding(encoding);
    // On one server the startup packet gives the defaults. The pool's connections have other ones.
    const tree = statement?.parsed?.tree;
    if (!tree || this.startup.size === 0) return undefined;
    const all = [...this.startup.keys()];
    if ('DiscardStmt' in tree) return tree.DiscardStmt.target === 'DISCARD_ALL' ? this.apply(all, false) : undefined;
    const { kind, name = '', is_local: isLocal = false } = 'VariableSetStmt' in tree ? tree.VariableSetStmt : {};
    if (kind === 'VAR_RESET_ALL')
      return this.apply(
        all.filter((one) => one !== 'role'),
        false,
      );
    return kind === 'VAR_RESET' || kind === 'VAR_SET_DEFAULT' ? this.apply([name.toLowerCase()], isLocal) : undefined;
  }

  private async apply(names: readonly string[], isLocal: boolean): Promise<void> {
    const given = names.filter((name) => name !== ENCODING && this.startup.has(name));
    if (given.length === 0) return;
    const calls = given.map((_name, at) => `pg_catalog.set_config($${2 * at + 1}, $${2 * at + 2}, ${isLocal})`);
    const values = given.flatMap((name) => [name, this.startup.get(name)]);
    await this.client.run({ text: `select ${calls.join(', ')}`, values });
  }

  private async undoEncoding(encoding: string): Promise<never> {
    await this.client.run({ text: `set ${ENCODING} = 'UTF8'` });
    throw otherEncoding(encoding);
  }
}

function otherEncoding(name: string): Error {
  return notSupported(`pgyard's gateway cannot speak the client encoding ${name}`, ENCODING_HINT);
}
