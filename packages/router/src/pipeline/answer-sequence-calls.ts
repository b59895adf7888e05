import { dottedName, Tokens, unsupported, walk, withoutCasts, type Effects } from '@pgyard/planner';
import type { FuncCall, Node } from 'libpg-query';
import pg from 'pg';
import { LAST } from '../session/read-sequences';
import { withText, type Request } from '../session/request';
import type { Session } from '../session/session';
import type { Call } from './call';
import type { Jobs } from './jobs';

/**
 * No one server knows all the ids that a client has drawn, so the router answers currval() and lastval(). Gives the
 * request with its answers in place of the calls. Undefined, at once or later, if it needs none.
 */
export function answerSequenceCalls(call: Call, jobs: Jobs): Promise<Request | undefined> | undefined {
  const { session, request, statement } = call;
  const { kind } = statement.action;
  // A definition keeps its calls for later.
  if (request.isAnswered || session.sequences.isEmpty || kind === 'utility' || kind === 'prepare') return undefined;
  const known = jobs.peekPrepared(call);
  if (known && !known.effects.sequences.reads) return undefined;
  return Promise.resolve(known ?? jobs.loadPrepared(call))
    .then(({ effects }) => withAnswers(call, effects))
    .then((text) => (text === undefined ? undefined : Object.assign(withText(request, text), { isAnswered: true })));
}

async function withAnswers({ session, statement }: Call, effects: Effects): Promise<string | undefined> {
  const { parsed, references, action } = statement;
  const { reads, ownDefaults, named } = effects.sequences;
  const values = new Map(reads ? await session.sequences.values() : []);
  const last = values.get(LAST);
  const calls = (name: string): boolean => references.functions.some((called) => called.name === name);
  if (!parsed || values.size === 0 || !(calls('currval') || (calls('lastval') && last))) return undefined;

  const redrawn = [...ownDefaults, ...named];
  if (calls('lastval') && redrawn.length > 0) {
    throw unsupported(
      'this statement calls lastval() and also draws from a sequence, so the value would depend on the order in which a server works.',
      'call currval() with the name of the sequence, or use the RETURNING of the earlier statement.',
    );
  }
  values.delete(LAST);
  const tokens = new Tokens(parsed.text);
  const found: FuncCall[] = [];
  walk(parsed.tree, { FuncCall: (call) => found.push(call) });
  const edits: { from: number; to: number; sql: string }[] = [];
  for (const { funcname, args: [argument] = [], location = 0 } of found) {
    const { name } = dottedName(funcname);
    if (name !== 'currval' && (name !== 'lastval' || !last)) continue;
    const from = tokens.all.findIndex(({ start }) => start === location - parsed.offset);
    const open = tokens.is(from + 1, '.') ? from + 3 : from + 1;
    const { end } = tokens.list(open);
    const sequence = tokens.text(open, end);
    // CALL takes no subquery.
    const mayBeConstant = action.kind !== 'call' && redrawn.length === 0 && isConstant(argument);
    const id = name === 'lastval' ? last : mayBeConstant ? await valueOf(session, sequence, values) : undefined;
    // Both forms keep the column's name, which a CASE takes from its ELSE. A CAST may also stand in FROM.
    const sql = id ? `(SELECT ${BigInt(id)} AS ${name})` : currval(`${sequence}::regclass`, values, redrawn);
    edits.push({ from, to: end, sql: `CAST(${sql} AS pg_catalog.int8)` });
  }
  edits.sort((a, b) => a.from - b.from);
  const between = edits.map(({ from, sql }, index) => `${tokens.text(edits[index - 1]?.to ?? 0, from)} ${sql} `);
  return between.join('') + tokens.text(edits.at(-1)?.to ?? 0, tokens.all.length);
}

function isConstant(node: Node | undefined): boolean {
  const bare = node && withoutCasts(node);
  if (!bare || !('FuncCall' in bare)) return bare !== undefined && 'A_Const' in bare;
  const { funcname, args = [] } = bare.FuncCall;
  return dottedName(funcname).name === 'pg_get_serial_sequence' && args.every(isConstant);
}

/** With the value in its place, the statement no longer needs the home shard. */
async function valueOf(session: Session, sequence: string, values: Map<string, string>): Promise<string | undefined> {
  const sql = `SELECT id FROM ROWS FROM (pg_catalog.unnest($1::pg_catalog.text[]), pg_catalog.unnest($2::pg_catalog.text[])) known (name, id)
    WHERE pg_catalog.to_regclass(name) = ${sequence}::pg_catalog.regclass`;
  const rows = await session.schema.ask(sql, [[...values.keys()], [...values.values()]], true);
  return rows[0]?.[0] ?? undefined;
}

/** What the statement itself draws, only its server knows. */
function currval(sequence: string, values: ReadonlyMap<string, string>, redrawn: readonly string[]): string {
  const own = `pg_catalog.currval(${sequence})`;
  const cases = [
    ...redrawn.map((name) => [name, own] as const),
    ...[...values].map(([name, id]) => [name, BigInt(id)] as const),
  ];
  const when = cases.map(([name, value]) => `WHEN pg_catalog.to_regclass(${pg.escapeLiteral(name)}) THEN ${value}`);
  return when.length === 0 ? own : `CASE ${sequence} ${when.join(' ')} ELSE ${own} END`;
}
