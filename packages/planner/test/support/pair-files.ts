import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

// A file has blocks with an empty line between them. A block is a comment, or a pair:
//
//   # A comment.
//   select * from invoice where customer_id = $1
//     values: [10]
//     | single on b: …
//
// The SQL may take several lines. Each line after it gives one of GIVEN as JSON, or after "|" a line of the plan.

const DIRECTORY = join(__dirname, '../pairs');
const PLAN_MARK = '  | ';
const GIVEN = [
  'values',
  'route',
  // The pool's options `sharding`, `scatter`, `readFrom` and `functions`.
  'pool',
  // `pinned`, `serializable` or `turnedAway`, as chooseRole takes them.
  'client',
  'searchPath',
  // `from`, `to`, and if need be `phase` and `cargo`.
  'move',
  // A date. The transaction began at 10:00 that day on another shard, and the statement 5 s later.
  'now',
];

function readBlock(text: string, file: string) {
  const lines = text.split('\n');
  const written = lines.filter((line) => !line.startsWith(PLAN_MARK));
  const [sql, given] = [[], {}];
  for (const line of written.filter((line) => !line.startsWith('#'))) {
    const [, name, json] = /^ {2}(\w+): (.*)$/.exec(line) ?? [];
    if (name === undefined) sql.push(line);
    else if (GIVEN.includes(name)) given[name] = JSON.parse(json);
    else throw new Error(`${file} gives "${name}", which is not one of ${GIVEN.join(', ')}.`);
  }
  const plan = lines.filter((line) => line.startsWith(PLAN_MARK)).map((line) => line.slice(PLAN_MARK.length));
  return { written, sql: sql.join('\n'), given, plan };
}

export function readPairFiles() {
  return readdirSync(DIRECTORY).map((name) => {
    const texts = readFileSync(join(DIRECTORY, name), 'utf8').trimEnd().split(/\n\n+/);
    const blocks = texts.map((text) => readBlock(text, name));
    return { name, blocks, pairs: blocks.filter(({ sql }) => sql !== '') };
  });
}

export function writePairFile({ name, blocks }) {
  const texts = blocks.map(({ written, plan }) => [...written, ...plan.map((line) => PLAN_MARK + line)].join('\n'));
  writeFileSync(join(DIRECTORY, name), `${texts.join('\n\n')}\n`);
}
