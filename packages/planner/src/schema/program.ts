import { scanSync, type CreateFunctionStmt, type Node, type ScanToken, type TypeName } from 'libpg-query';
import { dottedName, strings, type QualifiedName } from '../sql/names';
import { treeOf } from '../sql/parse';
import { builtInType, contains, listItems, resTargets, select, target, unwrap, unwrapAll, visit } from '../sql/tree';
import { parsePlPgSql, statementsOf, treesOf, type Expression } from './plpgsql';
import type { Routine } from './schema';

/** A SQL or PL/pgSQL function, as PostgreSQL's parsers read it. The order of its statements is left out. */
export interface Program {
  readonly name: string;
  /** Those that a call gives. */
  readonly parameters: readonly Parameter[];
  /** By name, and parameters also by `$n`. */
  readonly variables: ReadonlyMap<string, Variable>;
  /** All its SQL. Expressions and CALLs are given as SELECTs. */
  readonly trees: readonly Node[];
  /** The expressions whose text it executes. Undefined stands for one that is a query. */
  readonly commands: readonly (Node | undefined)[];
  /** What a name means that is both a column's and a variable's. */
  readonly onConflict: 'error' | 'column' | 'variable';
  readonly hasOutputs: boolean;
  readonly setsPath: boolean;
  /** The conditions of its exception handlers, in lower case. */
  readonly catches: readonly string[];
  readonly returnsNull: boolean;
}

export interface Parameter {
  readonly name: string | undefined;
  readonly fallback: Node | undefined;
  readonly isVariadic: boolean;
}

export interface Variable {
  readonly type: TypeName;
  /** Whatever may give it a value: the parameter at a position, an expression, a query, or something else. */
  readonly sources: (number | Node | Fetch | undefined)[];
  /** The fields of a record that are assigned to one by one. */
  readonly setFields: string[];
  /** The procedures that are called with it, and assign to it if they have output parameters. */
  readonly givenTo: QualifiedName[];
}

/** A column of a query's rows, or for a record the whole row. An element of an array counts as the array. */
export interface Fetch {
  readonly query: Node;
  readonly position?: number;
}

interface Datum {
  readonly refname?: string;
  readonly datatype?: { readonly PLpgSQL_type?: { readonly typname?: string } };
  readonly default_val?: Expression;
}

interface Step extends Expression {
  readonly PLpgSQL_stmt_assign?: { readonly varno?: number; readonly expr: Expression };
  readonly PLpgSQL_stmt_foreach_a?: { readonly varno?: number; readonly expr: Expression };
  readonly PLpgSQL_stmt_execsql?: { readonly target?: Step; readonly sqlstmt: Expression };
  readonly PLpgSQL_stmt_fors?: { readonly var: Step; readonly query: Expression };
  readonly PLpgSQL_stmt_dynexecute?: { readonly query: Expression };
  readonly PLpgSQL_stmt_dynfors?: { readonly query: Expression };
  readonly PLpgSQL_stmt_return?: { readonly expr?: Expression };
  readonly PLpgSQL_condition?: { readonly condname?: string };
  readonly dynquery?: Expression;
  readonly PLpgSQL_recfield?: { readonly fieldname: string; readonly recparentno?: number };
  readonly PLpgSQL_diag_item?: { readonly target?: number };
  readonly PLpgSQL_row?: { readonly fields?: readonly ({ readonly varno?: number } | null)[] };
  readonly PLpgSQL_rec?: Datum;
  readonly PLpgSQL_var?: Datum;
}

interface Compiled {
  readonly plpgsql_funcs: readonly {
    readonly PLpgSQL_function: { readonly datums?: readonly Step[]; readonly action: unknown };
  }[];
}

const LOCAL_TYPES: Readonly<Record<string, string>> = {
  ...{ smallint: 'int2', integer: 'int4', bigint: 'int8', int: 'int4', int2: 'int2', int4: 'int4', int8: 'int8' },
  ...{ text: 'text', varchar: 'varchar', uuid: 'uuid', date: 'date' },
};
const NOT_GIVEN = ['FUNC_PARAM_OUT', 'FUNC_PARAM_TABLE'];

const programs = new WeakMap<Routine, Program | undefined>();

/** Undefined for other languages, and for what the parsers reject. */
export function programOf(routine: Routine): Program | undefined {
  if (!programs.has(routine)) programs.set(routine, routine.definition ? readProgram(routine.definition) : undefined);
  return programs.get(routine);
}

/** The defaults of its parameters, as one SELECT. A call may run them too. */
export function defaultsOf({ parameters }: Program): Node {
  return {
    SelectStmt: select({ targetList: parameters.flatMap(({ fallback }) => (fallback ? [target(fallback)] : [])) }),
  };
}

/** A CALL as the SELECT of its call, and a RETURN as that of its value. */
export function asQuery(tree: Node): Node {
  const value = 'CallStmt' in tree ? { FuncCall: tree.CallStmt.funccall ?? {} } : unwrap(tree, 'ReturnStmt')?.returnval;
  return value ? { SelectStmt: select({ targetList: [target(value)] }) } : tree;
}

function readProgram(definition: string): Program | undefined {
  const create = unwrap(treeOf(definition), 'CreateFunctionStmt');
  if (!create) return undefined;
  const options = unwrapAll(create.options, 'DefElem');
  const option = (name: string): Node | undefined => options.find(({ defname }) => defname === name)?.arg;
  const isSql = unwrap(option('language'), 'String')?.sval === 'sql';
  const source = unwrap(listItems(option('as'))[0], 'String')?.sval ?? '';
  const { parameters, variables } = signatureOf(create, isSql);
  const tokens = isSql ? [] : scanSync(source).tokens;
  const words = tokens.map(({ text }) => text.toLowerCase());
  const compiled = isSql ? undefined : (parsePlPgSql(withoutRowTypes(definition, source, tokens)) as Compiled);
  const trees = isSql ? sqlTrees(create, source) : compiled && readSteps(compiled, create, variables);
  if (!trees) return undefined;
  // The parser keeps no trace of an alias, which may hide a variable of the same name.
  words.forEach((word, at) => word === 'alias' && variables.get(words[at - 1] ?? '')?.sources.push(undefined));
  const settings = [...options.map(({ arg }) => arg), ...trees].map((node) => unwrap(node, 'VariableSetStmt')?.name);
  return {
    ...{ name: dottedName(create.funcname).name, parameters, variables, trees: trees.map(asQuery) },
    ...exitsOf(compiled),
    commands: commandsIn(compiled),
    onConflict:
      isSql || words.includes('use_column') ? 'column' : words.includes('use_variable') ? 'variable' : 'error',
    setsPath: settings.includes('search_path') || source.includes('search_path'),
    hasOutputs: unwrapAll(create.parameters, 'FunctionParameter').some(({ mode }) => mode?.endsWith('OUT')),
  };
}

function signatureOf(
  create: CreateFunctionStmt,
  isSql: boolean,
): { parameters: Parameter[]; variables: Map<string, Variable> } {
  const parameters: Parameter[] = [];
  const variables = new Map<string, Variable>();
  let number = 0;
  for (const { name, mode = '', argType = {}, defexpr } of unwrapAll(create.parameters, 'FunctionParameter')) {
    const [isInput, isVariadic] = [!NOT_GIVEN.includes(mode), mode === 'FUNC_PARAM_VARIADIC'];
    const variable = newVariable(argType, isInput ? [isVariadic ? undefined : parameters.length] : []);
    if (isInput || create.is_procedure) parameters.push({ name, fallback: defexpr, isVariadic });
    if (isSql && !isInput) continue;
    variables.set(`$${++number}`, variable);
    if (name !== undefined) variables.set(name, variable);
  }
  return { parameters, variables };
}

function newVariable(type: TypeName, sources: Variable['sources'] = []): Variable {
  return { type, sources, setFields: [], givenTo: [] };
}

function sqlTrees({ sql_body: body }: CreateFunctionStmt, source: string): Node[] | undefined {
  if (!body) return statementsOf(source);
  return 'List' in body ? listItems(body).flatMap(listItems) : [body];
}

/** Without a catalog the parser takes `t%ROWTYPE` for a scalar, and plain `t` for the row that it is. */
function withoutRowTypes(definition: string, source: string, tokens: readonly ScanToken[]): string {
  const bytes = Buffer.from(source);
  tokens.forEach(({ text, start }, at) => {
    const next = tokens[at + 1];
    if (text === '%' && next?.text.toLowerCase() === 'rowtype') bytes.fill(' ', start, next.end);
  });
  const at = definition.lastIndexOf(source);
  return definition.slice(0, at) + bytes.toString() + definition.slice(at + source.length);
}

/** Adds the function's own variables, and all that assigns to any. */
function readSteps(
  compiled: Compiled,
  create: CreateFunctionStmt,
  variables: Map<string, Variable>,
): Node[] | undefined {
  const { datums = [], action } = compiled.plpgsql_funcs[0]?.PLpgSQL_function ?? {};
  const assign = (name: string | undefined, value?: Node | Fetch): void =>
    void variables.get(name ?? '')?.sources.push(value);
  const nameAt = (number = 0): string | undefined =>
    (datums[number]?.PLpgSQL_var ?? datums[number]?.PLpgSQL_rec)?.refname;
  const assignAt = (number = 0, value?: Node | Fetch): void => {
    const field = datums[number]?.PLpgSQL_recfield;
    if (field) variables.get(nameAt(field.recparentno) ?? '')?.setFields.push(field.fieldname);
    else assign(nameAt(number), value);
  };

  for (const step of datums.slice(create.parameters?.length ?? 0)) {
    const { refname, datatype, default_val: initial } = step.PLpgSQL_var ?? step.PLpgSQL_rec ?? {};
    if (refname === undefined) continue;
    // Two variables of one name cannot be told apart here.
    const type = builtInType(LOCAL_TYPES[datatype?.PLpgSQL_type?.typname?.toLowerCase() ?? ''] ?? 'any');
    if (variables.has(refname)) assign(refname);
    else variables.set(refname, newVariable(type));
    if (initial) assign(refname, valueOf(initial));
  }
  const queryInto = new Map<Step | undefined, Node | undefined>();
  const fetch = (query: Node | undefined, position?: number): Fetch | undefined => query && { query, position };
  visit(action, (node) => {
    const step = node as Step;
    const { PLpgSQL_stmt_execsql: once, PLpgSQL_stmt_fors: loop } = step;
    if (once?.target) queryInto.set(once.target, treesOf(once.sqlstmt)?.[0]);
    if (loop) queryInto.set(loop.var, treesOf(loop.query)?.[0]);
    const { PLpgSQL_stmt_assign: set, PLpgSQL_stmt_foreach_a: each, PLpgSQL_diag_item: item } = step;
    const whole = set && unwrap(treesOf(set.expr)?.[0], 'SelectStmt');
    const isPart = unwrap(resTargets(whole?.targetList)[0]?.val, 'A_Indirection') !== undefined;
    if (set) assignAt(set.varno, isPart ? undefined : valueOf(set.expr));
    if (each) assignAt(each.varno, fetch(treesOf(each.expr)?.[0], 0));
    if (item) assignAt(item.target);
    step.PLpgSQL_row?.fields?.forEach((field, at) => assignAt(field?.varno, fetch(queryInto.get(step), at)));
    assign((step.PLpgSQL_rec ?? step.PLpgSQL_var)?.refname, fetch(queryInto.get(step)));
  });

  const found: (Node[] | undefined)[] = [];
  visit([datums, action], (node) => void ('PLpgSQL_expr' in node && found.push(treesOf(node as Expression))));
  const trees = found.flatMap((one) => one ?? []);
  for (const tree of trees) {
    const { args = [], funcname } = unwrap(tree, 'CallStmt')?.funccall ?? {};
    for (const argument of args) {
      const name = nameOf(unwrap(argument, 'NamedArgExpr')?.arg ?? argument);
      variables.get(name)?.givenTo.push(dottedName(funcname));
    }
  }
  return found.includes(undefined) ? undefined : trees;
}

function exitsOf(compiled: Compiled | undefined): Pick<Program, 'catches' | 'returnsNull'> {
  const exits = { catches: [] as string[], returnsNull: false };
  visit(compiled, (node) => {
    const { PLpgSQL_condition: condition, PLpgSQL_stmt_return: exit } = node as Step;
    if (condition) exits.catches.push(condition.condname?.toLowerCase() ?? 'others');
    if (exit?.expr && contains(valueOf(exit.expr), (part) => unwrap(part, 'A_Const')?.isnull === true))
      exits.returnsNull = true;
  });
  return exits;
}

function commandsIn(compiled: Compiled | undefined): (Node | undefined)[] {
  const commands: (Node | undefined)[] = [];
  visit(compiled, (node) => {
    const step = node as Step;
    const command = (step.PLpgSQL_stmt_dynexecute ?? step.PLpgSQL_stmt_dynfors)?.query ?? step.dynquery;
    if (command) commands.push(valueOf(command));
  });
  return commands;
}

function valueOf(expression: Expression): Node | undefined {
  const query = unwrap(treesOf(expression)?.[0], 'SelectStmt');
  return query?.fromClause || query?.whereClause ? undefined : resTargets(query?.targetList).at(-1)?.val;
}

function nameOf(node: Node): string {
  return 'ParamRef' in node ? `$${node.ParamRef.number}` : (strings(unwrap(node, 'ColumnRef')?.fields).at(-1) ?? '');
}
