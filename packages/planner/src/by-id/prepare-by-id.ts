import type { ShardKey } from '@pgyard/shard-map';
import type { Node } from 'libpg-query';
import { isHarmless } from '../analyse/built-ins';
import type { ByIdPlan, ByIdWay, ByIdWrite } from '../plan/by-id-plan';
import type { Planning } from '../plan/plan';
import type { Footprint } from '../prune/footprint';
import { dottedName } from '../sql/names';
import { contains } from '../sql/tree';
import { once } from '../write/prepare-insert';
import { followsRowsOf, hasFixedRows, needsRowOf } from './answer-shape';
import { gatedSql, locateSql } from './pin-sql';
import { pinsOf, type Pin } from './pins';

/** A longer list is unlikely to leave out a shard. */
const MAX_VALUES = 1000;
const ONE_ROW: ByIdWay = { kind: 'one-row' };

/** Undefined where the statement's usual plan must do. */
export type ByIdPlanning = (values: readonly unknown[]) => ByIdPlan | undefined;

type WayChoice = (values: readonly unknown[], pinned: readonly ShardKey[]) => ByIdWay | undefined;

/** For a SELECT, UPDATE or DELETE that a unique column leads to all its rows. `usual` plans it without that. */
export function prepareById(footprint: Footprint, parameters: number, usual: Planning): ByIdPlanning | undefined {
  const { bound, whole } = footprint;
  const pin = choosePin(footprint);
  const writes = [...whole.queries].filter(({ kind }) => kind === 'write' || kind === 'insert');
  if (!pin || writes.some((write) => write !== bound.root)) return undefined;
  const chooseWay = writes.length > 0 ? writeWay(footprint, pin, usual) : readWay(footprint, pin, parameters, usual);
  const shardsFor = footprint.shardsOf([pin.scan]);
  const reason = `it names its rows by ${pin.isPointer ? 'the foreign key' : 'the unique column'} "${pin.column.name}"`;
  const { id: column, lookup } = pin;
  return (values): ByIdPlan | undefined => {
    // The server's error for too many or too few must be about the caller's own text.
    const pinned = values.length === parameters ? pin.read(values) : undefined;
    if (!pinned || pinned.length === 0 || pinned.length > MAX_VALUES) return undefined;
    const shards = shardsFor(values);
    const way = shards.length > 1 ? chooseWay(values, pinned) : undefined;
    return way && { kind: 'by-id', shards, reason, column, values: pinned, lookup, way };
  };
}

/** The best of those whose rows have all the others that the statement needs on their own shard. */
function choosePin(footprint: Footprint): Pin | undefined {
  const { bound, whole, locality, constraints } = footprint;
  if (whole.home !== undefined) return undefined;
  const rank = ({ source, isSingle, lookup, isPointer }: Pin): number =>
    8 * Number(isSingle) +
    4 * Number(needsRowOf(bound.root, source)) +
    2 * Number(!isPointer) +
    Number(lookup !== undefined);
  const pins = pinsOf(footprint).filter(({ scan }) => locality.covers([scan], whole.scans));
  if (pins.some(({ scan }) => constraints.scans.get(scan)?.keys?.kind === 'value')) return undefined;
  return pins.sort((a, b) => rank(b) - rank(a))[0];
}

function readWay({ bound, whole }: Footprint, pin: Pin, parameters: number, usual: Planning): WayChoice {
  const { root } = bound;
  const needsRow = needsRowOf(root, pin.source);
  const follows = followsRowsOf(bound, pin.source);
  const isFixed = hasFixedRows(bound);
  const gated = once(() => (isNamedIn(root.body, pin) ? gatedSql(root.select, pin, parameters + 1) : undefined));
  return (values, pinned) => {
    if (needsRow && pinned.length === 1) return ONE_ROW;
    // The other ways may ask a shard twice, which would give random() a second try.
    const otherwise = whole.volatileCalls.length === 0 ? usual(values) : undefined;
    if (otherwise?.kind !== 'scatter') return undefined;
    if (follows) return { kind: 'counted', otherwise };
    const sql = gated();
    return sql === undefined ? undefined : { kind: 'gated', sql, hasFixedRows: isFixed, otherwise };
  };
}

function writeWay({ bound, whole }: Footprint, pin: Pin, usual: Planning): WayChoice {
  const { root, context } = bound;
  const table = root.target?.kind === 'relation' ? root.target.scan?.relation : undefined;
  if (!table || table.hasRules || !needsRowOf(root, pin.source) || !isNamedIn(root.body, pin)) return () => undefined;
  const write = once((): ByIdWrite => {
    const locatesFirst = table.hasStatementTriggers || !whole.volatileCalls.every(isHarmlessCall);
    return { kind: 'write', locateSql: locateSql(pin), locatesFirst };
  });
  // Several rows are changed in steps, which a cutover in between would fail.
  const takesLists = followsRowsOf(bound, pin.source) && !context.map.document.move;
  let runsAsItIs = false;
  return (values, pinned) => {
    if (pinned.length > 1 && !takesLists) return undefined;
    if (!runsAsItIs) {
      const plan = usual(values);
      runsAsItIs = plan.kind === 'write' && plan.write.kind === 'each' && !plan.write.otherwise;
    }
    return runsAsItIs ? write() : undefined;
  };

  function isHarmlessCall(node: Node): boolean {
    const name = 'FuncCall' in node ? dottedName(node.FuncCall.funcname) : undefined;
    return !!name && isHarmless(name.name) && context.schema.routines(name).every(({ builtIn }) => builtIn);
  }
}

/** SQL of ours may read the table only if the caller's own text does, since a view reads with its owner's rights. */
function isNamedIn(body: object, { source }: Pin): boolean {
  return contains(body, (node) => (node as object) === source.range);
}
