import pg from 'pg';

const quoted = (name) => pg.escapeIdentifier(name);

/** Says what one list has and the other lacks, whatever their order. Undefined if nothing. */
export function difference(wanted, got) {
  const surplus = new Map();
  for (const line of got) surplus.set(line, (surplus.get(line) ?? 0) + 1);
  for (const line of wanted) surplus.set(line, (surplus.get(line) ?? 0) - 1);
  const [line, count] = [...surplus].find(([, extra]) => extra !== 0) ?? [];
  if (line === undefined) return undefined;
  return `${got.length} for one server's ${wanted.length}, ${count > 0 ? 'with' : 'without'} ${line.slice(0, 300)}`;
}

/** With `afterWrites`, times that a trigger may have set are left out. */
export async function rowsOf(db, { sql, columns, hasTriggers }, afterWrites) {
  const kept = columns.filter(({ type }) => !(afterWrites && hasTriggers && type.startsWith('timestamp')));
  const list = kept.length === columns.length ? '*' : kept.map(({ name }) => quoted(name)).join(', ');
  const { rows } = await db.query({ text: `SELECT ${list} FROM ${sql}`, rowMode: 'array' });
  return rows.map((row) => JSON.stringify(row));
}

/** One line for each relation that reads differently on the two. */
export async function compareRows(oracle, pool, relations, afterWrites = false) {
  const problems = [];
  for (const relation of relations) {
    const [wanted, got] = await Promise.all([
      rowsOf(oracle, relation, afterWrites),
      rowsOf(pool, relation, afterWrites).catch((error) => error),
    ]);
    const problem = Array.isArray(got) ? difference(wanted, got) : `${got.code}: ${got.message}`;
    if (problem) problems.push(`${relation.label}: ${problem}`);
  }
  return problems;
}

/** What a write came to, as text that is the same on any server. */
export function outcomeOf(work) {
  return work.then(
    ({ rowCount }) => ({ text: `${rowCount} rows`, changed: rowCount > 0 }),
    (error) => ({ text: String(error.code ?? error.message), error }),
  );
}

export function describeOutcomes({ text, values }, wanted, got) {
  const statement = `${text} ${JSON.stringify(values)}`.slice(0, 400);
  return `${statement} gave ${got.text}${got.error ? ` (${got.error.message})` : ''}, and on one server ${wanted.text}`;
}

/** A condition that finds the row. Its values are appended to `values`. */
export function rowCondition({ primaryKey, columns }, row, values) {
  if (primaryKey.length > 0)
    return primaryKey.map((name) => `${quoted(name)} = $${values.push(row[name])}`).join(' AND ');
  const comparable = columns.filter(({ type }) => /int|text|char|uuid|numeric/.test(type));
  return (
    comparable.map(({ name }) => `${quoted(name)} IS NOT DISTINCT FROM $${values.push(row[name])}`).join(' AND ') ||
    'true'
  );
}
