import pg from 'pg';
import type { Statement } from '../analyse/analysis';
import type { Route } from '../analyse/route';
import { unsupported } from '../plan/refusals';
import { LAST } from '../session/read-sequences';
import type { Session } from '../session/session';
import { dottedName } from '../sql/names';
import { Tokens } from '../sql/pieces';
import { walk } from '../sql/walk';
import { loadPrepared, peekPrepared } from './make-job';

/**
 * No one server knows all the ids that a client has drawn, so the router answers currval() and lastval(). Gives the
 * text with its answers in place of the calls, or undefined if it needs none.
 */
export async function answerSequenceCalls(
  session: Session,
  statement: Statement,
  route: Route,
): Promise<string | undefined> {
  const { parsed, references } = statement;
  const { effects } = peekPrepared(session, statement, route) ?? (await loadPrepared(session, statement, route));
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
  const edits: { from: number; to: number; sql: string }[] = [];
  walk(parsed.tree, {
    FuncCall: ({ funcname, location = 0 }) => {
      const { name } = dottedName(funcname);
      if (name !== 'currval' && (name !== 'lastval' || !last)) return;
      const from = tokens.all.findIndex(({ start }) => start === location - parsed.offset);
      const open = tokens.is(from + 1, '.') ? from + 3 : from + 1;
      const { end } = tokens.list(open);
      // Both forms keep the column's name: a CASE takes it from its ELSE.
      const sql =
        name === 'lastval'
          ? `(SELECT (${BigInt(last ?? 0)})::pg_catalog.int8 AS lastval)`
          : currval(`${tokens.text(open, end)}::regclass`, values, redrawn);
      edits.push({ from, to: end, sql });
    },
  });
  edits.sort((a, b) => a.from - b.from);
  const between = edits.map(({ from, sql }, index) => `${tokens.text(edits[index - 1]?.to ?? 0, from)} ${sql} `);
  return between.join('') + tokens.text(edits.at(-1)?.to ?? 0, tokens.all.length);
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
