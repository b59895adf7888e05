import { YardError } from '@pgyard/errors';
import { analyse } from '../../src/analyse/analysis';
import { effectsOf } from '../../src/analyse/effects';
import { checkRoute, overlayRoute } from '../../src/analyse/route';
import { keySpaceOf } from '../../src/placement/usage';
import { chooseRole } from '../../src/prepare/choose-role';
import { prepareSharded, prepareUnsharded } from '../../src/prepare/prepare-statement';
import { InvalidSql } from '../../src/sql/refusals';
import { MAP } from '../shop/map';
import { capturedSchema } from './captured-schema';

/** Calls the planner as a router does. Gives a `refusal`, the `parts` of a script, or a `plan` and what goes with it. */
export function planPair({ sql, given }) {
  return outcomeOf(analyse(sql), given);
}

function outcomeOf(statement, given) {
  try {
    if (statement.route instanceof Error) throw statement.route;
    const route = overlayRoute(statement.route, checkRoute(given.route));
    if (statement.action.kind !== 'script' || given.pool?.sharding === false) return planned(statement, route, given);
    return { statement, parts: statement.parts.map((part) => outcomeOf(part, { ...given, route })) };
  } catch (error) {
    if (error instanceof YardError || error instanceof InvalidSql) return { statement, refusal: error };
    throw error;
  }
}

function planned(statement, route, given) {
  const { values = [], pool = {}, client = {}, searchPath, now } = given;
  const { sharding = true, scatter = true, readFrom = 'replica', functions = {} } = pool;
  const move = given.move && { phase: 'copy', cargo: { kind: 'virtual-shards', virtualShards: [] }, ...given.move };
  const map = move ? MAP.next({ move: { ...move, queue: [], done: 0 } }) : MAP;
  const schema = capturedSchema(statement.names, searchPath);
  const { effects, basis, clock, ...prepared } = sharding
    ? prepareSharded(statement, schema, map, { scatter, keySpaces, functions: new Map(Object.entries(functions)) })
    : prepareUnsharded(effectsOf(statement, schema), map.home);
  const plan = prepared.plan(values, route);
  return {
    statement,
    route,
    values,
    plan,
    effects,
    role: chooseRole(effects, route, { readFrom, ...client }),
    reworded: plan.kind === 'reworded' && outcomeOf(analyse(plan.text), { ...given, route }),
    move: move && { staysHome: basis.staysHome, ownedOnly: filterDuring(move, basis, statement, plan, route) },
    time: now && { clock, pinned: clock?.canBePinned && clock.pinned(statement.text, timesAt(now)) },
  };
}

function filterDuring({ from, to, cargo }, basis, statement, plan, route) {
  if (plan.kind === 'ddl') basis.checkDdl(plan);
  const withUnownedRows = new Set(cargo.kind === 'references' ? [] : [from, to]);
  if ((plan.shards ?? [plan.shard]).some((shard) => withUnownedRows.has(shard)))
    basis.checkUpserts(statement.parsed?.tree);
  return basis.filterFor(plan, route, withUnownedRows);
}

function timesAt(now: string) {
  return { transactionTime: `${now} 10:00:00+00`, statementTime: `${now} 10:00:05+00` };
}

function keySpaces() {
  const schema = capturedSchema(MAP.tables.map(({ name }) => name));
  return MAP.tables.flatMap((table) => keySpaceOf(schema.relation(table), MAP) ?? []);
}
