import type { CopyStmt, Node } from 'libpg-query';
import type { Statement } from '../analyse/analysis';
import { clockDefaults } from '../clock/clock-defaults';
import { CLOCK_WORDS } from '../clock/pin-clock';
import { placementOf } from '../placement/placement';
import type { PlanContext } from '../placement/plan-context';
import type { Usage } from '../placement/usage';
import { copyOptionsOf } from '../plan/copy-options';
import { Destination } from '../plan/destination';
import { always, type Plan, type Planning } from '../plan/plan';
import type { ScatterPlan } from '../plan/read-plan';
import { prepareRead } from '../read/prepare-read';
import type { Column, Relation } from '../schema/schema';
import { quoteIdentifier, relationName, strings } from '../sql/names';
import { parse, type ParsedStatement } from '../sql/parse';
import { Tokens } from '../sql/pieces';
import { referencesOf } from '../sql/references';
import { unsupported } from '../sql/refusals';
import { prepareWrite } from '../write/prepare-write';

export function prepareCopy(statement: Statement, context: PlanContext, usage: Usage, pinsClock: boolean): Planning {
  const { schema, map } = context;
  const tree = statement.parsed?.tree;
  const copy = tree && 'CopyStmt' in tree ? tree.CopyStmt : {};
  const onHome = (reason: string): Planning => always({ kind: 'single', shard: map.home, reason });
  const usesOtherShards = statement.references.relations.some((name) => {
    const relation = schema.relation(name);
    return relation && placementOf(relation, map).kind !== 'home';
  });
  const writesView = copy.query && statement.references.targets.some((name) => schema.relation(name)?.view);
  if (!usesOtherShards && !writesView && usage.keySpaces.length === 0) return onHome('it uses no sharded table');
  if (copy.filename !== undefined) {
    throw unsupported(
      "a COPY of a sharded or reference table cannot use a file or a program on one shard's server.",
      'use STDIN or STDOUT with pg-copy-streams (docs/bulk-loads.md).',
    );
  }

  const tokens = new Tokens(statement.text);
  if (!copy.relation) {
    const { end } = tokens.list(1);
    const query = parseOne(tokens.text(2, end - 1));
    if (statement.references.into) return onHome('the server will refuse it');
    if (statement.references.targets.length > 0) return prepareWritingQuery(query, context);
    return prepareOut(query, copy, tokens.text(end, tokens.all.length), context);
  }

  const table = schema.relation(relationName(copy.relation));
  const columns = table && columnsOf(copy, table);
  if (!table || !columns || (table.view && !(copy.is_from && table.triggers.length > 0)))
    return onHome('the server will refuse it');
  if (copy.is_from) {
    const times = pinsClock ? clockDefaults(table, schema) : new Map<string, Node>();
    return always(planIn(tokens, copy, new Destination(table, map, schema), columns, usage, times));
  }
  const list = columns.map(({ name }) => quoteIdentifier(name)).join(', ');
  const select = `SELECT ${list} FROM ${table.hasChildren ? 'ONLY ' : ''}${quoteIdentifier(table.schema)}.${quoteIdentifier(table.name)}`;
  // The old syntax has BINARY in front of the table.
  const to = tokens.all.findIndex((_, index) => tokens.is(index, 'to') && !tokens.is(index - 1, '.'));
  const rest = tokens.text(to, tokens.all.length);
  return prepareOut(parseOne(select), copy, tokens.is(1, 'binary') ? 'TO STDOUT BINARY' : rest, context);
}

function planIn(
  tokens: Tokens,
  copy: CopyStmt,
  destination: Destination,
  columns: Column[],
  usage: Usage,
  times: ReadonlyMap<string, Node>,
): Plan {
  const { table, key, map, defaults } = destination;
  if (destination.isReference) {
    if (map.shards.length === 1) return { kind: 'single', shard: map.home, reason: 'there is one shard' };
    const reason = 'its rows go to the home shard, and are repeated on the others';
    const shards = map.shards.map(({ name }) => name);
    return { kind: 'copy-in', shards, reason, load: { kind: 'reference', table } };
  }
  if (!destination.isSharded) {
    throw unsupported(
      `pgyard cannot see the shard keys of rows that are copied into "${table.name}".`,
      'copy into the sharded table itself.',
    );
  }
  destination.checkNewRows(false);
  if (!key && !destination.ancestry)
    return { kind: 'single', shard: map.home, reason: `"${table.name}" is not placed yet` };
  if (key && !columns.includes(key) && !defaults.has(key) && !destination.takesNulls)
    throw destination.keyMissing('gives no value');
  if (usage.home !== undefined && destination.shards.some((shard) => shard !== map.home)) {
    throw unsupported(`this COPY runs on several shards, but ${usage.home}.`, 'filter the rows before copying them.');
  }
  const options = copyOptionsOf(copy);
  if (options.rejectLimit !== undefined && (copy.whereClause || table.triggers.length > 0)) {
    throw unsupported(
      'REJECT_LIMIT cannot be counted across shards when a WHERE clause or a trigger may also leave rows out.',
      'leave out REJECT_LIMIT, and compare rowCount with the number of rows sent.',
    );
  }
  const missing = table.columns.filter((column) => !columns.includes(column) && !column.generated);
  const timed = missing.filter(
    (column) => (column === key || !defaults.has(column)) && isFixedTime(times.get(column.name)),
  );
  const added = missing.filter((column) => defaults.has(column) || timed.includes(column));
  // Columns can be left out only by a list, and its bracket is the statement's first.
  const list = tokens.all.findIndex(({ text }) => text === '(') + 1;
  const names = added.map(({ name }) => `${quoteIdentifier(name)}, `).join('');
  const sql = `${tokens.text(0, list)}${names}${tokens.text(list, tokens.all.length)}`;
  const filters = copy.whereClause !== undefined || options.skipsErrors;
  const load = { kind: 'split', destination, options, columns, added, timed, sql, filters } as const;
  return { kind: 'copy-in', shards: destination.shards, reason: 'each row goes to its owner', load };
}

/** Any other function could be volatile. */
function isFixedTime(value: Node | undefined): boolean {
  const steady = [...CLOCK_WORDS, 'timezone', 'date_trunc', 'date_part', 'extract'];
  return value !== undefined && referencesOf(value).functions.every(({ name }) => steady.includes(name));
}

function prepareOut(query: ParsedStatement, copy: CopyStmt, tail: string, context: PlanContext): Planning {
  const plan = prepareRead(query, context)([]);
  if (plan.kind !== 'scatter') return always(plan);
  return always({ ...plan, copy: { options: copyOptionsOf(copy), tail, ownRowsSql: ownRowsSql(plan) } });
}

function ownRowsSql({ read }: ScatterPlan): string | undefined {
  const [best] = read.strategies();
  if (best?.kind !== 'merge' || best.order.length > 0 || best.hidden > 0) return undefined;
  const { gather } = best;
  const window = best.window([]);
  const takesAll = window?.offset === 0 && window.limit === Infinity;
  return takesAll && gather.parameters.size === 0 && gather.requiredTypes.size === 0 ? gather.sql : undefined;
}

function prepareWritingQuery(query: ParsedStatement, context: PlanContext): Planning {
  const plan = prepareWrite(query, context)([]);
  if (plan.kind === 'single') return always(plan);
  if (plan.kind === 'write' && plan.asItIs) return always(plan.asItIs);
  throw unsupported(
    'the query of this COPY is a write that pgyard must take apart.',
    'run the write by itself, and read the rows of its RETURNING clause.',
  );
}

/** Undefined if the list has a column that COPY cannot take. */
function columnsOf({ attlist }: CopyStmt, table: Relation): Column[] | undefined {
  const stored = table.columns.filter(({ generated }) => !generated);
  if (!attlist) return stored;
  const columns = strings(attlist).flatMap((name) => stored.filter((column) => column.name === name));
  return new Set(columns).size === attlist.length ? columns : undefined;
}

function parseOne(text: string): ParsedStatement {
  const parsed = parse(text);
  const statement = parsed.kind === 'parsed' ? parsed.statements[0] : undefined;
  if (statement) return statement;
  throw unsupported('pgyard cannot read the query of this COPY.', 'name the shard with the route { shard }.');
}
