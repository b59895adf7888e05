const EFFECTS = ['writes', 'pins', 'pinsForGood', 'changesSchema', 'runsGivenSql', 'opensCursor', 'cancelsBackend'];

const indent = (lines: string[]) => lines.map((line) => `  ${line}`);
const list = (items) => items.join(', ');
const names = (objects) => list(objects.map(({ name }) => name));
const sqlOf = (pieces) => pieces.map((piece) => (typeof piece === 'number' ? `$${piece}` : piece)).join('');
/** The fields that are set, as in `name=x hold`. */
const fields = (object) =>
  Object.entries(object)
    .filter(([, value]) => value !== undefined && value !== false && String(value) !== '')
    .map(([name, value]) => (value === true ? name : `${name}=${value}`))
    .join(' ');

/** What `planPair` gave, as the lines of a pair. */
export function printOutcome(outcome): string[] {
  return lines(outcome)
    .filter(Boolean)
    .flatMap((line) => line.trimEnd().split('\n'));
}

function lines(outcome) {
  const { statement, refusal, parts, plan, route, role, effects, reworded, move, time } = outcome;
  if (refusal) return [`refused with ${refusal.code ?? refusal.sqlState}: ${refusal.message}`];
  if (parts) return parts.flatMap((part) => [part.statement.text.trim(), ...indent(printOutcome(part))]);
  if (reworded) return [`reworded: ${plan.reason}`, ...indent([plan.text, ...printOutcome(reworded)])];
  const shards = plan.shards ?? (plan.shard && [plan.shard]);
  const variety = plan.tier ? `tier ${plan.tier}` : (plan.write?.kind ?? plan.load?.kind ?? plan.way?.kind ?? plan.way);
  const does = [...EFFECTS.filter((name) => effects[name]), ...effects.settings.map(printSetting)];
  return [
    printAction(statement.action),
    fields(statement.route) && `route: ${fields(route)}`,
    `${plan.kind}${variety ? ` (${variety})` : ''}${shards ? ` on ${list(shards)}` : ''}: ${plan.reason}`,
    ...indent(details(outcome).filter(Boolean)),
    `${role.role}: ${role.reason}${does.length > 0 ? ` [${list(does)}]` : ''}`,
    ...(move ? printMove(move, outcome) : []),
    time && `clock: ${time.pinned || (time.clock ? "each shard's own" : 'not used')}`,
  ];
}

function printAction({ kind, modes, ...rest }) {
  if (['query', 'utility', 'copy', 'do', 'unparsed'].includes(kind)) return undefined;
  return `action: ${kind} ${fields({ ...rest, ...modes, query: undefined, args: rest.args?.length })}`;
}

function printSetting({ name, local }) {
  return `sets ${typeof name === 'number' ? `$${name}` : name || 'a computed name'}${local ? ' locally' : ''}`;
}

function printOrderedLocks({ noWaitSql, inSteps }) {
  return [`first without waiting: ${noWaitSql ?? 'no'}`, ...printWrite(inSteps.write).map((line) => `or else ${line}`)];
}

function details({ statement, plan, values }) {
  switch (plan.kind) {
    case 'scatter':
      return [
        ...printScatter(plan, statement.text, values),
        ...(plan.copy ? printCopyOut(plan.copy) : []),
        ...(plan.orderedLocks ? printOrderedLocks(plan.orderedLocks) : []),
      ];
    case 'write':
      return [...printWrite(plan.write), plan.asItIs && `as it is, for a cursor: on ${plan.asItIs.shard}`];
    case 'by-id':
      return printById(plan);
    case 'copy-in':
      return printLoad(plan.load);
    case 'ddl':
      return printDdl(plan);
    default:
      return [];
  }
}

function printScatter({ steps, read }, text: string, values) {
  const strategy = [...read.strategies()].find(({ kind, window }) => kind === 'finish' || window(values));
  const { gathers = [], rightsChecks = [], totals } = strategy;
  return [
    ...steps.map(({ shards, sql }) => `${list(shards)}: ${sql === text ? 'the same text' : sql}`),
    strategy.kind === 'merge' && `merge ${printOrder(strategy, values)}`,
    ...gathers.flatMap(({ name, semiJoins }) =>
      semiJoins.map(
        ({ column, gather, owners }) =>
          `${name} waits for column ${column + 1} of ${gather}${owners ? ', and asks its owners' : ''}`,
      ),
    ),
    ...rightsChecks.map((sql) => `rights: ${sql}`),
    totals &&
      `or in the process: ${list(totals.columns.map(({ kind, column }) => `${kind}(${column + 1})`))} ${printOrder(totals, values)}`,
  ];
}

function printById({ column, values, lookup, way }) {
  return [
    `${column.name}: ${list(values)}${lookup ? ', with a stored index' : ''}`,
    way.sql && `gated: ${way.sql}`,
    way.hasFixedRows && 'any shard answers if none has the row',
    way.otherwise && `otherwise: tier ${way.otherwise.tier}`,
    way.locateSql && `${way.locatesFirst ? 'first' : 'on a miss'}: ${way.locateSql}`,
  ];
}

function printOrder({ order, hidden, window }, values) {
  const keys = order.map(
    ({ column, descending, nullsFirst }) =>
      `${column < 0 ? column : column + 1}${descending ? ' desc' : ''}${nullsFirst ? ' nulls first' : ''}`,
  );
  const { offset, limit } = window(values) ?? {};
  const cuts = { hidden: hidden || undefined, offset: offset || undefined, limit: limit !== Infinity && limit };
  return `${keys.length > 0 ? `by ${list(keys)}` : 'in any order'} ${fields(cuts)}`;
}

function printWrite(write) {
  switch (write.kind) {
    case 'each':
      return write.otherwise ? ['if a shard turns a row away:', ...indent(printWrite(write.otherwise))] : [];
    case 'reference':
      return [`changes ${names(write.tables)}`];
    case 'values': {
      const cell = ({ kind }, text) => (kind === 'written' ? text : `<${kind === 'remote' ? `read ${text}` : kind}>`);
      const rows = write.cells().map((row, at) => row.map((text, index) => cell(write.rows[at][index], sqlOf(text))));
      return printInsert(write, `VALUES ${list(rows.map((row) => `(${list(row)})`))}`);
    }
    case 'select':
      return [`read: ${sqlOf(write.select()).trim()}`, ...printInsert(write, '<its rows>')];
    case 'staged':
      return [
        ...write.reads.map(
          ({ sql, isAtHome }, index) => `read $${write.firstSlot + index}${isAtHome ? ' at home' : ''}: ${sqlOf(sql)}`,
        ),
        `then: ${sqlOf(write.write)}`,
      ];
    case 'by-row':
      return [
        `read $${write.firstSlot}: ${sqlOf(write.read)}`,
        `lock: ${write.lock.sql}`,
        ...(write.compute ? [`compute: ${sqlOf(write.compute)}`] : []),
        ...write.writes.map(({ sql }) => `then: ${sqlOf(sql)}`),
      ];
    case 'lock':
      return [`read: ${sqlOf(write.candidates)}`, ...write.locks.map(({ sql }) => `lock: ${sql}`)];
    case 'key-change': {
      const move = write.move();
      if (typeof move === 'string') return [`a row that leaves is refused: ${move}`];
      return [
        `take: ${sqlOf(move.take)}`,
        `put: ${sqlOf(move.head)} (${names(move.columns)}) <its rows> ${sqlOf(move.returning)}`,
      ];
    }
    default:
      throw new Error(`A write of the kind "${write.kind}" cannot be printed yet.`);
  }
}

function printInsert({ text, destination, override, upserts, tailUsesPrefix, tailShard }, source: string) {
  const { prefix, head, columns, tail } = text();
  const listed = columns && `(${list(columns.map(sqlOf))})`;
  const parts = [tailUsesPrefix && sqlOf(prefix), sqlOf(head), listed, source, sqlOf(tail)];
  const defaults = [...destination.defaults].map(([{ name }, { kind, sequence = kind }]) => `${name} from ${sequence}`);
  return [
    `insert: ${parts.filter(Boolean).join(' ')}`,
    defaults.length > 0 && `the router's defaults: ${list(defaults)}`,
    fields({ override, upserts, tailShard }),
  ];
}

function printLoad({ table, sql, columns, added, timed, options, filters }) {
  if (table) return [`changes ${table.name}`];
  const { format, header, delimiter, nullMarker } = options;
  return [
    sql,
    `data: ${names(columns)}`,
    added.length > 0 && `added: ${names(added)}${timed.length > 0 ? ` (one time for ${names(timed)})` : ''}`,
    fields({ format, header, delimiter: JSON.stringify(delimiter), null: JSON.stringify(nullMarker), filters }),
  ];
}

function printCopyOut({ options: { format, header }, tail, ownRowsSql }) {
  return [`${ownRowsSql ? 'each shard' : 'the router'} prints ${tail}: ${fields({ format, header })}`];
}

function printDdl({ names: { subjects, creates, reshapes }, emptySql, fillSql, block }) {
  const qualified = subjects.map(({ schema, name }) => (schema ? `${schema}.${name}` : name));
  return [
    fields({ subjects: qualified, creates, reshapes: reshapes !== 'none' && reshapes }),
    emptySql && `empty: ${emptySql}`,
    fillSql && `fill: ${fillSql}`,
    block && `block: ${fields({ ...block, trees: block.trees.flatMap(Object.keys) })}`,
  ];
}

function printMove({ staysHome, ownedOnly }, { statement, plan }) {
  if (staysHome) return ['move: does not concern it'];
  const steps = plan.steps ?? [{ shards: plan.shards ?? [plan.shard], sql: statement.text }];
  const changed = steps.flatMap(({ shards, sql }) =>
    shards.flatMap((shard) => {
      const filtered = ownedOnly?.(sql, shard) ?? sql;
      return filtered === sql ? [] : [`move: ${shard} gets ${filtered}`];
    }),
  );
  return changed.length > 0 ? changed : ['move: no filter'];
}
