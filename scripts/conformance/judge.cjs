const { inspect } = require('node:util');

const REQUIRED_EQUAL = 6;
const FIRST_USER_OID = 16384;
const AS_TEXT = { getTypeParser: () => (text) => text };

/** Runs a query on both sides. The verdict is `equal`, `refused` or `different`. */
async function judge({ text, ordered, repeatable }, sharded, plain) {
  // The servers' own text shows every digit. pg's parsers are what applications use, and a merge must work with both.
  for (const types of repeatable ? [AS_TEXT, undefined] : [AS_TEXT]) {
    const attempt = (db) =>
      db.query({ text, types, rowMode: 'array' }).then(
        (result) => ({ result }),
        (error) => ({ error }),
      );
    const ours = await attempt(sharded);
    // The plain server is not asked, so that a refused write leaves both sides alike.
    if (ours.error?.name === 'YardError') {
      return { verdict: 'refused', detail: `${ours.error.code}: ${ours.error.message}` };
    }
    const theirs = await attempt(plain);
    const detail = difference(ours, theirs, ordered);
    if (detail) return { verdict: 'different', detail };
    if (theirs.error)
      return { verdict: 'equal', detail: `both fail with ${theirs.error.code}: ${theirs.error.message}` };
  }
  return { verdict: 'equal' };
}

function difference(ours, theirs, ordered) {
  const [got, wanted] = [ours, theirs].map((outcome) => aspectsOf(outcome, ordered));
  for (const [aspect, value] of wanted) {
    if (got.get(aspect) === value) continue;
    return `${aspect}: shards give ${got.get(aspect)}${ours.error ? ` (${ours.error.message})` : ''}, one server gives ${value}`;
  }
  return undefined;
}

function aspectsOf({ result, error }, ordered) {
  if (error) return new Map([['outcome', `error ${error.code}`]]);
  // Each server numbers its own enums and composite types.
  const fields = result.fields.map(({ name, dataTypeID, dataTypeModifier }) => [
    name,
    dataTypeID < FIRST_USER_OID ? dataTypeID : 'own type',
    dataTypeModifier,
  ]);
  const rows = result.rows.map(show);
  return new Map([
    ['outcome', `${result.command} ${result.rowCount}`],
    ['fields', show(fields)],
    ['rows', rows.length],
    ...(ordered ? rows : rows.sort()).map((row, index) => [`row ${index + 1}`, row]),
  ]);
}

function show(value) {
  // A Buffer prints only its first bytes unless its own inspector is bypassed.
  const whole = { depth: null, maxArrayLength: null, maxStringLength: null, customInspect: false };
  return inspect(value, { ...whole, breakLength: Infinity, compact: true });
}

function passes(verdicts) {
  return !verdicts.includes('different') && verdicts.slice(0, REQUIRED_EQUAL).every((verdict) => verdict === 'equal');
}

module.exports = { judge, passes, REQUIRED_EQUAL };
