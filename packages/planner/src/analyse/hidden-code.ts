import { definitionsOf } from '../schema/named-objects';
import type { Relation, Routine } from '../schema/schema';
import type { SchemaSnapshot } from '../schema/schema-snapshot';
import type { QualifiedName } from '../sql/names';
import { referencesOf, type References } from '../sql/references';
import { walk } from '../sql/walk';
import type { Statement } from './analysis';

/** What a statement runs besides its own text: views, policies, functions and triggers. It errs towards more. */
export class HiddenCode {
  /** The functions that they call, and the other words in function bodies. */
  readonly words = new Set<string>();
  /** The tables that they may change. */
  readonly written = new Set<Relation>();
  /** Some of it is SQL that is built at run time. */
  isDynamic = false;
  private readonly seen = new Set<Relation | Routine>();

  constructor(
    statement: Statement,
    private readonly schema: SchemaSnapshot,
  ) {
    this.references(statement.references);
    for (const { action } of [statement, ...statement.parts]) if (action.kind === 'do') this.body(action.body);
    for (const table of statement.references.targets.flatMap((name) => schema.relations(name))) this.fires(table);
  }

  private references({ relations, functions, operators }: References): void {
    for (const name of relations) this.reads(name);
    for (const name of functions) this.calls(name);
    for (const name of operators) for (const routine of this.schema.operators(name)) this.routine(routine);
  }

  private reads(name: QualifiedName): void {
    for (const relation of this.schema.relations(name)) {
      if (this.seen.has(relation)) continue;
      this.seen.add(relation);
      const definitions = definitionsOf(relation);
      const references = referencesOf(definitions);
      for (const called of references.functions) this.words.add(called.name);
      walk(definitions, {
        SQLValueFunction: ({ op = '' }) => this.words.add(op.replace(/^SVFOP_|_N$/g, '').toLowerCase()),
      });
      this.references(references);
    }
  }

  private fires(table: Relation): void {
    for (const name of [...table.triggers, ...table.impliedCalls]) this.calls(name);
    // A write through a view reaches the table behind it.
    for (const name of referencesOf(table.view?.tree ?? []).relations) this.writes(name);
  }

  private writes(name: QualifiedName): void {
    for (const table of this.schema.relations(name)) {
      if (this.written.has(table)) continue;
      this.written.add(table);
      this.fires(table);
    }
  }

  private calls(name: QualifiedName): void {
    for (const routine of this.schema.routines(name)) this.routine(routine);
  }

  private routine(routine: Routine): void {
    if (this.seen.has(routine)) return;
    this.seen.add(routine);
    if (routine.body) this.body(routine.body);
  }

  private body({ names, targets, dynamic }: NonNullable<Routine['body']>): void {
    this.isDynamic ||= dynamic;
    for (const name of targets) this.writes({ name });
    for (const name of names) {
      this.words.add(name);
      this.reads({ name });
      this.calls({ name });
    }
  }
}
