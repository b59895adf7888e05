import type { Node, UpdateStmt } from 'libpg-query';

import { invalidMigration } from './file-errors';
import { parseScript, type ScriptStatement } from './parse-script';
import type { Migration } from './read-migrations';

export interface FileStatement extends Omit<ScriptStatement, 'tree'> {
  /** It changes a setting for the rest of the file. */
  readonly isSetting: boolean;
  /** It sets the mode of its transaction, which no query may come before. */
  readonly isMode: boolean;
  /** It takes no snapshot, and leaves the role as it is. */
  readonly isPreamble: boolean;
  /** Set for a query or a write that may use rows of several shards: whether it returns any. */
  readonly query: 'rows' | 'no rows' | undefined;
}

/** A part of a file that commits by itself. Most files are one step. */
export interface Step {
  /** What opens its transaction. Undefined for a statement that can run in none. */
  readonly begin: string | undefined;
  readonly statements: readonly FileStatement[];
}

const NO_TRANSACTION = ['VacuumStmt', 'ReindexStmt', 'ClusterStmt', 'CreatedbStmt', 'DropdbStmt'];
const SAVEPOINTS = ['TRANS_STMT_SAVEPOINT', 'TRANS_STMT_RELEASE', 'TRANS_STMT_ROLLBACK_TO'];
const MODES = ['TRANSACTION', 'TRANSACTION SNAPSHOT', 'transaction_isolation', 'transaction_deferrable'];
const WRITES = ['InsertStmt', 'UpdateStmt', 'DeleteStmt', 'MergeStmt'];
const ROLES = ['role', 'session_authorization'];

/** Cuts a file at each COMMIT, and around each statement that can run in no transaction. The parser must be loaded. */
export function splitSteps(migration: Migration): Step[] {
  const steps: Step[] = [];
  let begin = 'BEGIN';
  let statements: FileStatement[] = [];
  const endStep = (): void => {
    if (statements.length > 0) steps.push({ begin, statements });
    [begin, statements] = ['BEGIN', []];
  };
  for (const { tree, ...written } of parseScript(migration)) {
    const traits = traitsOf(tree);
    const statement = { ...written, ...traits, query: traits.isSetting ? undefined : queryOf(tree) };
    const control = 'TransactionStmt' in tree ? tree.TransactionStmt.kind : undefined;
    if (control === 'TRANS_STMT_COMMIT') endStep();
    else if (control === 'TRANS_STMT_BEGIN' || control === 'TRANS_STMT_START') begin = written.sql;
    else if (control !== undefined && !SAVEPOINTS.includes(control)) {
      throw invalidMigration(
        `${migration.name}:${written.line}`,
        'a migration cannot roll back or prepare its transaction.',
        'take that statement out.',
      );
    } else if (allowsTransaction(tree)) statements.push(statement);
    else {
      endStep();
      steps.push({ begin: undefined, statements: [statement] });
    }
  }
  endStep();
  return steps.length > 0 ? steps : [{ begin, statements }];
}

function traitsOf(tree: Node): Pick<FileStatement, 'isSetting' | 'isMode' | 'isPreamble'> {
  if (!('VariableSetStmt' in tree))
    return { isSetting: callsSetConfig(tree), isMode: false, isPreamble: 'LockStmt' in tree };
  const { name = '', is_local: isLocal } = tree.VariableSetStmt;
  const isMode = MODES.includes(name);
  return { isSetting: !isLocal && !isMode, isMode, isPreamble: !ROLES.includes(name) };
}

function queryOf(tree: Node): FileStatement['query'] {
  if ('SelectStmt' in tree) return tree.SelectStmt.intoClause ? undefined : 'rows';
  const { selectStmt: source, withClause } = 'InsertStmt' in tree ? tree.InsertStmt : {};
  if (source && 'SelectStmt' in source && source.SelectStmt.valuesLists && !withClause) return undefined;
  if (!WRITES.some((type) => type in tree)) return undefined;
  return (Object.values(tree)[0] as UpdateStmt).returningClause ? 'rows' : 'no rows';
}

/** With constants, which is how pg_dump sets the search_path. */
function callsSetConfig(tree: Node): boolean {
  if (!('SelectStmt' in tree) || tree.SelectStmt.fromClause) return false;
  const [target, another] = tree.SelectStmt.targetList ?? [];
  const value = target && !another && 'ResTarget' in target ? target.ResTarget.val : undefined;
  const { funcname = [], args = [] } = value && 'FuncCall' in value ? value.FuncCall : {};
  const name = funcname.at(-1);
  return !!name && 'String' in name && name.String.sval === 'set_config' && args.every((one) => 'A_Const' in one);
}

function allowsTransaction(tree: Node): boolean {
  if ('IndexStmt' in tree) return !tree.IndexStmt.concurrent;
  if ('DropStmt' in tree) return !tree.DropStmt.concurrent;
  if ('VacuumStmt' in tree && !tree.VacuumStmt.is_vacuumcmd) return true;
  const [command] = 'AlterTableStmt' in tree ? (tree.AlterTableStmt.cmds ?? []) : [];
  const part = command && 'AlterTableCmd' in command ? command.AlterTableCmd.def : undefined;
  if (part && 'PartitionCmd' in part) return !part.PartitionCmd.concurrent;
  return !NO_TRANSACTION.some((type) => type in tree);
}
