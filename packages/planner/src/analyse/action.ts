import type { DefElem, Node, TransactionStmt, VariableSetStmt } from 'libpg-query';
import { readRoutineBody } from '../schema/routine-body';
import type { RoutineBody } from '../schema/schema';
import { textOf } from '../sql/literal';

export interface TransactionModes {
  readonly readOnly?: boolean | undefined;
  readonly isolation?: string | undefined;
}

export type TransactionAction =
  | { readonly kind: 'begin'; readonly command: 'BEGIN' | 'START'; readonly modes: TransactionModes }
  | { readonly kind: 'set-transaction'; readonly modes: TransactionModes }
  | { readonly kind: 'commit' | 'rollback'; readonly chain: boolean }
  | { readonly kind: 'savepoint' | 'release' | 'rollback-to'; readonly name: string };

/** What a statement does, as far as its text alone tells. */
export type Action =
  | TransactionAction
  /** SELECT, INSERT, UPDATE, DELETE or MERGE. */
  | { readonly kind: 'query' }
  | { readonly kind: 'explain'; readonly query: Node; readonly analyze: boolean }
  | { readonly kind: 'copy'; readonly from: boolean; readonly onServer: boolean }
  /** `names` is empty for RESET ALL and SET CONSTRAINTS. */
  | { readonly kind: 'set'; readonly names: readonly string[]; readonly local: boolean }
  | { readonly kind: 'show' }
  | { readonly kind: 'discard'; readonly all: boolean; readonly sequences: boolean }
  | { readonly kind: 'listen' | 'notify' }
  | { readonly kind: 'prepare'; readonly name: string; readonly query: Node }
  | { readonly kind: 'execute'; readonly name: string; readonly args: readonly Node[] }
  | { readonly kind: 'deallocate' | 'fetch' | 'close'; readonly name: string | undefined }
  | { readonly kind: 'declare'; readonly name: string; readonly query: Node; readonly hold: boolean }
  | { readonly kind: 'call' }
  | { readonly kind: 'do'; readonly body: RoutineBody }
  /** PREPARE TRANSACTION and its kin, or SET TRANSACTION SNAPSHOT: bound to one server. */
  | { readonly kind: 'one-server' }
  /** DDL, LOCK, VACUUM and all else. */
  | { readonly kind: 'utility' }
  | { readonly kind: 'empty' }
  /** Several statements in one text. */
  | { readonly kind: 'script' }
  | { readonly kind: 'unparsed'; readonly tooLarge: boolean; readonly why: string };

const CURSOR_WITH_HOLD = 0x20;

export function actionOf(tree: Node): Action {
  if ('SelectStmt' in tree || 'InsertStmt' in tree || 'UpdateStmt' in tree) return { kind: 'query' };
  if ('DeleteStmt' in tree || 'MergeStmt' in tree) return { kind: 'query' };
  if ('TransactionStmt' in tree) return transactionAction(tree.TransactionStmt);
  if ('VariableSetStmt' in tree) return setAction(tree.VariableSetStmt);
  if ('ConstraintsSetStmt' in tree) return { kind: 'set', names: [], local: true };
  if ('VariableShowStmt' in tree) return { kind: 'show' };
  if ('DiscardStmt' in tree) {
    const all = tree.DiscardStmt.target === 'DISCARD_ALL';
    return { kind: 'discard', all, sequences: all || tree.DiscardStmt.target === 'DISCARD_SEQUENCES' };
  }
  if ('ListenStmt' in tree || 'UnlistenStmt' in tree) return { kind: 'listen' };
  if ('NotifyStmt' in tree) return { kind: 'notify' };
  if ('DeallocateStmt' in tree) return { kind: 'deallocate', name: tree.DeallocateStmt.name };
  if ('FetchStmt' in tree) return { kind: 'fetch', name: tree.FetchStmt.portalname };
  if ('ClosePortalStmt' in tree) return { kind: 'close', name: tree.ClosePortalStmt.portalname };
  if ('CallStmt' in tree) return { kind: 'call' };
  if ('CopyStmt' in tree) {
    return { kind: 'copy', from: tree.CopyStmt.is_from === true, onServer: tree.CopyStmt.filename !== undefined };
  }
  if ('ExecuteStmt' in tree) {
    return { kind: 'execute', name: tree.ExecuteStmt.name ?? '', args: tree.ExecuteStmt.params ?? [] };
  }
  if ('PrepareStmt' in tree && tree.PrepareStmt.query) {
    return { kind: 'prepare', name: tree.PrepareStmt.name ?? '', query: tree.PrepareStmt.query };
  }
  if ('DeclareCursorStmt' in tree && tree.DeclareCursorStmt.query) {
    const { portalname = '', query, options = 0 } = tree.DeclareCursorStmt;
    return { kind: 'declare', name: portalname, query, hold: (options & CURSOR_WITH_HOLD) !== 0 };
  }
  if ('ExplainStmt' in tree && tree.ExplainStmt.query) {
    const analyze = optionsOf(tree.ExplainStmt.options).get('analyze');
    return { kind: 'explain', query: tree.ExplainStmt.query, analyze: analyze !== undefined && !isOff(analyze) };
  }
  if ('DoStmt' in tree) {
    const options = optionsOf(tree.DoStmt.args);
    return { kind: 'do', body: readRoutineBody(options.get('as') ?? '', options.get('language') ?? 'plpgsql') };
  }
  return { kind: 'utility' };
}

function transactionAction({ kind, options, chain = false, savepoint_name: name = '' }: TransactionStmt): Action {
  switch (kind) {
    case 'TRANS_STMT_BEGIN':
      return { kind: 'begin', command: 'BEGIN', modes: modesOf(options) };
    case 'TRANS_STMT_START':
      return { kind: 'begin', command: 'START', modes: modesOf(options) };
    case 'TRANS_STMT_COMMIT':
      return { kind: 'commit', chain };
    case 'TRANS_STMT_ROLLBACK':
      return { kind: 'rollback', chain };
    case 'TRANS_STMT_SAVEPOINT':
      return { kind: 'savepoint', name };
    case 'TRANS_STMT_RELEASE':
      return { kind: 'release', name };
    case 'TRANS_STMT_ROLLBACK_TO':
      return { kind: 'rollback-to', name };
    default:
      return { kind: 'one-server' };
  }
}

function setAction({ kind, name = '', args, is_local: local = false }: VariableSetStmt): Action {
  if (kind === 'VAR_RESET_ALL') return { kind: 'set', names: [], local };
  if (name === 'TRANSACTION') return { kind: 'set-transaction', modes: modesOf(args) };
  if (name === 'TRANSACTION SNAPSHOT') return { kind: 'one-server' };
  if (name === 'SESSION CHARACTERISTICS') {
    return { kind: 'set', names: [...optionsOf(args).keys()].map((mode) => `default_${mode}`), local };
  }
  const setting = name.toLowerCase();
  if (!setting.startsWith('transaction_') || setting === 'transaction_timeout' || setting.includes('.')) {
    return { kind: 'set', names: [setting], local };
  }
  const value = textOf(args?.[0])?.toLowerCase() ?? 'default';
  return { kind: 'set-transaction', modes: modesFrom(new Map([[setting, value]])) };
}

function modesOf(options: readonly Node[] | undefined): TransactionModes {
  return modesFrom(optionsOf(options));
}

function modesFrom(options: ReadonlyMap<string, string>): TransactionModes {
  const readOnly = options.get('transaction_read_only');
  return {
    readOnly: readOnly === undefined ? undefined : ['1', 'on', 'true'].includes(readOnly),
    isolation: options.get('transaction_isolation'),
  };
}

export function isOff(value: string): boolean {
  return ['0', 'off', 'false'].includes(value.toLowerCase());
}

/** An option without a value gives the empty string. The last of a name counts. */
export function optionsOf(options: readonly Node[] | undefined): Map<string, string> {
  const elements = (options ?? []).flatMap((node): DefElem[] => ('DefElem' in node ? [node.DefElem] : []));
  return new Map(elements.map(({ defname = '', arg }) => [defname, textOf(arg) ?? '']));
}
