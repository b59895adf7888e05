import { scanSync, type SelectStmt } from 'libpg-query';
import { momentsIn, pinClock } from '../clock/pin-clock';
import { ExtraParameter, type FirstRows, type Gather, type RowWindowReader, type SemiJoin } from '../plan/read-plan';
import type { Footprint } from '../prune/footprint';
import type { Drivers } from '../prune/locality';
import { deparse } from '../sql/deparse';
import { parameter } from '../sql/tree';
import { walk } from '../sql/walk';
import { refusal } from './refusal';

/** A statement that each of the drivers' shards can run alone. */
export interface ShardSelect {
  readonly select: SelectStmt;
  readonly drivers: Drivers;
  readonly window?: RowWindowReader | undefined;
  readonly first?: FirstRows | undefined;
  readonly semiJoins?: readonly SemiJoin[];
  readonly lookupColumn?: number | undefined;
  readonly requiredTypes?: ReadonlyMap<number, readonly number[]>;
}

/** Turns the trees of one statement's plans into SQL. */
export class Generator {
  readonly parameters: number;
  readonly usesClock: boolean;

  constructor(readonly footprint: Footprint) {
    const { root, context } = footprint.bound;
    this.parameters = highest(parametersOf(root.body));
    this.usesClock = momentsIn(root.body, context.schema).size > 0;
  }

  /** All that a scatter asks of the shards passes through here. `ownText` is used if the tree needs no change. */
  gather(name: string, part: ShardSelect, ownText?: string): Gather {
    const { select, drivers, window, first, semiJoins = [], lookupColumn, requiredTypes = new Map() } = part;
    const pinned = this.pinned(select);
    const parameters = parametersOf(pinned);
    const unchanged = ownText !== undefined && !this.usesClock;
    const sql = unchanged ? withoutSemicolons(ownText) : selectSql(pinned);
    const shards = drivers.length > 0 ? this.footprint.shardsOf(drivers) : undefined;
    return { name, sql, unchanged, parameters, shards, window, first, semiJoins, lookupColumn, requiredTypes };
  }

  pinned(select: SelectStmt): SelectStmt {
    return pinClock(select, this.footprint.bound.context.schema, (moment) =>
      parameter(this.parameters + ExtraParameter[moment]),
    );
  }
}

export function selectSql(select: SelectStmt): string {
  const sql = deparse({ SelectStmt: select });
  if (sql === undefined) throw refusal('syntax', 'it has syntax that pgyard cannot write back faithfully');
  return sql;
}

/** So that it can stand in parentheses. */
function withoutSemicolons(text: string): string {
  if (!text.includes(';')) return text;
  const bytes = Buffer.from(text);
  for (const token of scanSync(text).tokens) if (token.text === ';') bytes.write(' ', token.start);
  return bytes.toString().trimEnd();
}

export function highest(numbers: Iterable<number>): number {
  return [...numbers].reduce((a, b) => Math.max(a, b), 0);
}

export function parametersOf(tree: unknown): Set<number> {
  const numbers = new Set<number>();
  walk(tree, { ParamRef: ({ number = 0 }) => numbers.add(number) });
  return numbers;
}
