import { YardError } from '@pgyard/errors';
import { hasSqlDetails, parseSync, type Node, type RawStmt } from 'libpg-query';

import { lineAt } from '../config/config-problem';

export interface FileStatement {
  readonly sql: string;
  readonly line: number;
  /** It changes a setting for the rest of the file. */
  readonly isSetting: boolean;
}

/** A part of a file that commits by itself. Most files are one step. */
export interface Step {
  /** What opens its transaction. Undefined for a statement that can run in none. */
  readonly begin: string | undefined;
  readonly statements: readonly FileStatement[];
}

const NO_TRANSACTION = ['VacuumStmt', 'ReindexStmt', 'ClusterStmt', 'CreatedbStmt', 'DropdbStmt'];
const SAVEPOINTS = ['TRANS_STMT_SAVEPOINT', 'TRANS_STMT_RELEASE', 'TRANS_STMT_ROLLBACK_TO'];

/** Cuts a file at each COMMIT, and around each statement that can run in no transaction. The parser must be loaded. */
export function splitSteps(file: string, text: string): Step[] {
  const bytes = Buffer.from(text);
  const steps: Step[] = [];
  let begin = 'BEGIN';
  let statements: FileStatement[] = [];
  const endStep = (): void => {
    if (statements.length > 0) steps.push({ begin, statements });
    [begin, statements] = ['BEGIN', []];
  };
  let [line, counted] = [1, 0];
  for (const { stmt: tree, stmt_location: start = 0, stmt_len: length } of parsed(file, text)) {
    if (!tree) continue;
    const passed = bytes.toString('utf8', counted, start);
    [line, counted] = [line + lineAt(passed, passed.length) - 1, start];
    const sql = bytes.toString('utf8', start, length ? start + length : undefined);
    const statement = { sql, line, isSetting: 'VariableSetStmt' in tree && !tree.VariableSetStmt.is_local };
    const control = 'TransactionStmt' in tree ? tree.TransactionStmt.kind : undefined;
    if (control === 'TRANS_STMT_COMMIT') endStep();
    else if (control === 'TRANS_STMT_BEGIN' || control === 'TRANS_STMT_START') begin = sql;
    else if (control !== undefined && !SAVEPOINTS.includes(control)) {
      throw invalidMigration(
        `${file}:${line}`,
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

export function invalidMigration(where: string, problem: string, hint: string, cause?: unknown): YardError {
  return new YardError('PGYARD_MIGRATION_INVALID', `${where}: ${problem}`, hint, { cause });
}

function parsed(file: string, text: string): RawStmt[] {
  try {
    return text.trim() === '' ? [] : (parseSync(text).stmts ?? []);
  } catch (error) {
    if (!hasSqlDetails(error)) throw invalidMigration(file, 'the SQL nests too deeply.', 'simplify it.', error);
    const before = [...text].slice(0, error.sqlDetails?.cursorPosition).join('');
    const hint = "correct it. A migration is plain SQL, without psql's backslash commands or COPY data.";
    throw invalidMigration(`${file}:${lineAt(before, before.length)}`, `${error.message}.`, hint, error);
  }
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
