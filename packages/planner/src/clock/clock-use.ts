import { randomUUID } from 'node:crypto';
import type { Node } from 'libpg-query';
import { LRUCache } from 'lru-cache';
import type { Statement } from '../analyse/analysis';
import type { HiddenCode } from '../analyse/hidden-code';
import type { PlanContext } from '../placement/plan-context';
import type { Relation } from '../schema/schema';
import { deparse } from '../sql/deparse';
import { treeOf } from '../sql/parse';
import { unsupported } from '../sql/refusals';
import { contains } from '../sql/tree';
import { clockDefaults, spellOutClockDefaults } from './clock-defaults';
import { hiddenAsksTime, isTestedByOwnClock } from './own-clock';
import { momentsIn, pinClock, type Moment } from './pin-clock';

export type Times = Readonly<Record<Moment, string>>;

/** What stands for each moment in a text until the time is known. No caller's text has these. */
const MARKS: Times = { transactionTime: randomUUID(), statementTime: randomUUID() };
const MAX_CACHED_LENGTH = 16_384;
const RUNS_ITS_TEXT = ['query', 'declare', 'explain', 'call', 'copy', 'do'];

/** A statement that may ask for the time, which a transaction has only one of and each shard has its own. */
export class ClockUse {
  private templates: LRUCache<string, string> | undefined;

  private constructor(
    private readonly context: PlanContext,
    /** Those that its own text asks for. */
    readonly moments: ReadonlySet<Moment>,
    /** The same for the defaults that it may use. */
    readonly defaultMoments: ReadonlySet<Moment>,
    /** False if only its views, functions or triggers ask, which cannot be told another time, or if they test its rows. */
    readonly canBePinned: boolean,
  ) {}

  static of({ action, parsed, references }: Statement, context: PlanContext, hidden: HiddenCode): ClockUse | undefined {
    if (!parsed || !RUNS_ITS_TEXT.includes(action.kind)) return undefined;
    const { schema } = context;
    const moments = momentsIn(parsed.tree, schema);
    const tables = references.targets.flatMap((name) => schema.relation(name) ?? []);
    const defaultsOf = (table: Relation): Node[] => [...clockDefaults(table, schema).values()];
    const defaults = tables.flatMap(defaultsOf);
    const defaultMoments = momentsIn(defaults.length > 0 && usesDefaults(parsed.tree) ? defaults : [], schema);
    const asks = moments.size + defaultMoments.size > 0;
    if (!asks && !hiddenAsksTime(hidden) && [...hidden.written].flatMap(defaultsOf).length === 0) return undefined;
    return new ClockUse(context, moments, defaultMoments, asks && !isTestedByOwnClock(tables, schema, hidden));
  }

  /** The statement, or a shard's part of it, with these times written into it. */
  pinned(text: string, times: Times): string {
    this.templates ??= new LRUCache({
      maxSize: MAX_CACHED_LENGTH,
      sizeCalculation: (sql, key) => sql.length + key.length,
    });
    const template = this.templates.get(text) ?? this.templateOf(text);
    this.templates.set(text, template);
    return template
      .replaceAll(MARKS.transactionTime, times.transactionTime)
      .replaceAll(MARKS.statementTime, times.statementTime);
  }

  private templateOf(text: string): string {
    const { context } = this;
    const tree = treeOf(text);
    if (tree) spellOutClockDefaults(tree, context);
    if (tree && momentsIn(tree, context.schema).size === 0) return text;
    const sql =
      tree && deparse(pinClock(tree, context.schema, (moment) => ({ A_Const: { sval: { sval: MARKS[moment] } } })));
    if (sql !== undefined) return sql;
    throw unsupported(
      "this statement asks for the time on a second shard, and is too long or has syntax that pgyard cannot rewrite with the transaction's own.",
      'select now() first, and pass it as a parameter.',
    );
  }
}

function usesDefaults(tree: Node): boolean {
  return contains(tree, (node) => ['InsertStmt', 'MergeStmt', 'CopyStmt', 'SetToDefault'].some((type) => type in node));
}
