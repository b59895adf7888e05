import type { FuncCall } from 'libpg-query';
import { definitionsOf } from '../schema/named-objects';
import { readRoutineBody } from '../schema/routine-body';
import { FIRST_USER_OID, type Relation, type Routine, type RoutineBody } from '../schema/schema';
import type { SchemaSnapshot } from '../schema/schema-snapshot';
import { textOf } from '../sql/literal';
import type { QualifiedName } from '../sql/names';
import { referencesOf, type References } from '../sql/references';
import { withoutCasts } from '../sql/tree';
import { walk } from '../sql/walk';
import type { Statement } from './analysis';
import { attributeCalls } from './attribute-calls';
import { isAdvisoryLock, isHarmless, isNodeBound, isSessionLock, runsSql } from './built-ins';
import { COMPUTED_NAMES, isRecorded } from './computed-settings';
import { HiddenCode } from './hidden-code';
import { ANY_SEQUENCE, NO_SEQUENCES, sequenceUseOf, type SequenceUse } from './sequence-use';

/**
 * - `replica`: any node that is fresh enough.
 * - `either`: the primary by preference, but a replica will do.
 * - `doubt`: the primary, unless the caller asks for a replica. A replica would turn away a write.
 * - `primary`: only the primary gives the right answer.
 */
export type Need = 'replica' | 'either' | 'doubt' | 'primary';

/** Stands for the name of a setting that the statement computes. */
export const COMPUTED_NAME = '';
/** Stands for any of the settings that pg_settings lists. */
export const ANY_LISTED = '*';

/** A setting that a statement may change: by name, or by the name in a parameter. */
export interface SettingChange {
  readonly name: string | number;
  /** Certainly only until the transaction ends. */
  readonly local: boolean;
}

/** What functions and triggers may do on another shard that the router must repeat on the home shard. */
export interface Relay {
  /** The functions whose notifications must not be lost. */
  readonly notifiers: readonly Required<QualifiedName>[];
  /** One of those whose notifications cannot be caught. */
  readonly uncaught: string | undefined;
  readonly tables: readonly RelayedTable[];
  /** A deferred trigger may do so when its transaction commits. */
  readonly isLate: boolean;
}

/** An unlisted table that triggers add rows to. */
export interface RelayedTable extends Required<QualifiedName> {
  /** The columns that are left to a sequence. */
  readonly ids: readonly string[];
  readonly generated: readonly string[];
}

/** What running a statement may do, erring towards more. */
export interface Effects {
  readonly need: Need;
  readonly reason: string;
  readonly writes: boolean;
  /** It may take or give up something that ties the client to its connection. */
  readonly pins: boolean;
  readonly settings: readonly SettingChange[];
  /** It leaves state that no server reports, so its client keeps the connection for good. */
  readonly pinsForGood: boolean;
  readonly changesSchema: boolean;
  /** It calls a function that builds SQL, perhaps from an argument. */
  readonly runsGivenSql: boolean;
  readonly opensCursor: boolean;
  readonly sequences: SequenceUse;
  /** It calls pg_cancel_backend(). */
  readonly cancelsBackend: boolean;
  /** Its tables or functions have, or may have, types that are not built in. */
  readonly usesOwnTypes: boolean;
  /** It names something that the catalog lacks, and which may exist by the next time. */
  readonly incomplete: boolean;
  /** With sharding: why only running it can tell whether its functions keep to the home shard's tables. */
  readonly unread?: string | undefined;
  readonly relay?: Relay | undefined;
}

/** For a statement of which nothing is known. */
export function unknownEffects(reason: string): Effects {
  const found = new Findings();
  found.unknown(reason);
  found.sequences = ANY_SEQUENCE;
  return found;
}

export function effectsOf(
  statement: Statement,
  schema: SchemaSnapshot,
  hidden = new HiddenCode(statement, schema),
): Effects {
  const found = new Findings();
  const reader = new EffectsReader(schema, found);
  for (const part of statement.parts.length > 0 ? statement.parts : [statement]) reader.statement(part);
  // What cannot be read, or was prepared in SQL, may do anything.
  const isOpaque = [statement, ...statement.parts].some(({ action }) => ['unparsed', 'execute'].includes(action.kind));
  found.sequences = isOpaque || found.incomplete ? ANY_SEQUENCE : sequenceUseOf(statement, schema, hidden);
  if (found.runsGivenSql) {
    const trees = [statement, ...statement.parts].map(({ parsed }) => parsed?.tree);
    walk(trees, { A_Const: ({ sval }) => found.settings.push(...settingsSetBy(sval?.sval)) });
  }
  return found;
}

/** The custom settings that a value would set if it were run as SQL. No server can list those afterwards. */
export function settingsSetBy(value: unknown): SettingChange[] {
  if (typeof value !== 'string' || !value.toLowerCase().includes('set')) return [];
  const { settings } = readRoutineBody(value, 'sql');
  return settings.filter((name) => name.includes('.')).map((name) => ({ name, local: false }));
}

const RANK: Record<Need, number> = { replica: 0, either: 1, doubt: 2, primary: 3 };

class Findings implements Effects {
  need: Need = 'replica';
  reason = 'it only reads';
  writes = false;
  pins = false;
  settings: SettingChange[] = [];
  pinsForGood = false;
  changesSchema = false;
  runsGivenSql = false;
  opensCursor = false;
  sequences = NO_SEQUENCES;
  cancelsBackend = false;
  usesOwnTypes = false;
  incomplete = false;

  needs(need: Need, reason: string): void {
    if (RANK[need] <= RANK[this.need]) return;
    this.need = need;
    this.reason = reason;
  }

  write(reason: string, need: Need = 'primary'): void {
    this.needs(need, reason);
    this.writes = true;
  }

  pin(reason: string): void {
    this.needs('primary', reason);
    this.pins = true;
  }

  unknown(reason: string): void {
    this.write(reason);
    this.pins = true;
    this.settings.push({ name: ANY_LISTED, local: false });
  }

  hideState(reason: string): void {
    this.pin(reason);
    this.pinsForGood = true;
  }

  computeSetting(): void {
    this.hideState('it changes a setting whose name it computes');
    this.settings.push({ name: COMPUTED_NAME, local: false });
  }
}

class EffectsReader {
  private readonly seen = new Set<Relation | Routine>();

  constructor(
    private readonly schema: SchemaSnapshot,
    private readonly found: Findings,
  ) {}

  statement({ action, references }: Statement): void {
    const { found } = this;
    if (action.kind === 'explain' && !action.analyze) {
      if (references.targets.length > 0 || references.into) found.needs('primary', 'it explains a write');
      else this.references(references);
      return;
    }
    this.references(references);
    switch (action.kind) {
      case 'query':
      case 'empty':
      case 'script':
        return;
      case 'explain':
        if ('ExecuteStmt' in action.query) found.unknown('it runs a prepared statement');
        return;
      case 'copy':
        if (action.onServer) found.needs('primary', "it uses the server's files");
        return;
      case 'set':
        found.needs('either', 'it changes a setting');
        found.settings.push(...action.names.map((name) => ({ name, local: action.local })));
        if (action.names.length === 0 && !action.local) found.settings.push({ name: ANY_LISTED, local: false });
        if (action.names.includes('seed')) found.hideState('it seeds random()');
        return;
      case 'discard':
        if (action.all) found.settings.push({ name: ANY_LISTED, local: false });
        return found.pin('it resets the session');
      case 'declare':
        if (action.hold) found.pin('it opens a cursor that outlasts the transaction');
        return;
      case 'prepare':
        if (referencesOf(action.query).setConfigCalls.length > 0) found.hideState('it prepares a change of a setting');
        return found.pin('it keeps state in the connection');
      case 'listen':
      case 'deallocate':
        return found.pin('it keeps state in the connection');
      case 'close':
        found.pins = true;
        return found.needs('either', 'it is about the session');
      case 'fetch':
      case 'show':
        return found.needs('either', 'it is about the session');
      case 'execute':
        return found.unknown('it runs a prepared statement');
      case 'call':
        return found.write('it calls a procedure');
      case 'do':
        found.changesSchema = true;
        found.write('it is a DO block');
        return this.body(action.body, 'a DO block');
      case 'unparsed':
        found.changesSchema = true;
        return found.unknown(`it was not parsed: ${action.why}`);
      case 'utility':
        found.changesSchema = true;
        found.pins = true;
        return found.write('it is DDL or a utility statement');
      case 'notify':
      case 'one-server':
        return found.write('it is a write');
      default:
        return found.needs('primary', 'it is about the session or its transaction');
    }
  }

  private references(references: References): void {
    const { found, schema } = this;
    if (references.targets.length > 0) found.write('it is a write');
    if (references.locksRows) found.needs('primary', 'it locks rows');
    if (references.into) {
      found.write('it creates a table');
      found.changesSchema = found.pins = true;
    }
    for (const name of references.relations) {
      const candidates = schema.relations(name);
      if (candidates.length === 0 && !(name.schema === undefined && references.cteNames.has(name.name))) {
        found.incomplete = true;
        found.needs('primary', `"${name.name}" is not a known table`);
      }
      for (const relation of candidates) {
        this.relation(relation);
        for (const called of attributeCalls(relation, references)) this.call(called);
      }
    }
    for (const name of references.functions) this.call(name);
    for (const name of references.operators) for (const routine of schema.operators(name)) this.routine(routine);
    for (const call of references.setConfigCalls) this.setConfig(call);
  }

  private relation(relation: Relation): void {
    if (this.seen.has(relation)) return;
    this.seen.add(relation);
    const { name, kind, persistence, system } = relation;
    this.found.usesOwnTypes ||= relation.columns.some(({ typeOid }) => typeOid >= FIRST_USER_OID);
    if (system) this.found.needs('doubt', `"${name}" describes the server`);
    if (persistence !== 'permanent') this.found.needs('primary', `"${name}" is ${persistence}`);
    // A replica's copy of a sequence runs ahead of the primary's.
    if (kind === 'sequence') this.found.needs('primary', `"${name}" is a sequence`);
    if (kind === 'foreign-table') this.found.needs('doubt', `"${name}" is a foreign table`);
    this.references(referencesOf(definitionsOf(relation)));
  }

  private call(name: QualifiedName): void {
    const candidates = this.schema.routines(name);
    if (candidates.length === 0) {
      this.found.incomplete = true;
      this.found.unknown(`${name.name}() is not a known function`);
    }
    for (const routine of candidates) this.routine(routine);
  }

  private routine(routine: Routine): void {
    if (this.seen.has(routine)) return;
    this.seen.add(routine);
    const { found } = this;
    const { name, builtIn, volatility, body } = routine;
    found.cancelsBackend ||= name === 'pg_cancel_backend';
    if (!builtIn) {
      found.usesOwnTypes = true;
      if (volatility === 'volatile') found.write(`${name}() is volatile`, 'doubt');
      if (body) this.body(body, `${name}()`, volatility === 'volatile');
    } else if (isSessionLock(name)) found.pin('it takes or gives up an advisory lock');
    else if (isAdvisoryLock(name)) found.needs('primary', 'it takes an advisory lock');
    else if (name === 'pg_backend_pid') found.needs('either', `${name}() is about one connection`);
    else if (isNodeBound(name)) found.needs('primary', `${name}() is about one server`);
    else if (runsSql(name)) found.write(`${name}() runs SQL`, 'doubt');
    else if (name === 'currval' || name === 'lastval') found.needs('primary', 'it reads sequence state');
    else if (name === 'setseed') found.hideState('it seeds random()');
    else if (volatility === 'volatile' && name !== 'set_config' && !isHarmless(name)) {
      found.write(`${name}() is volatile`);
    }
  }

  /** Only a volatile body may run SET, DDL or LISTEN itself, but any body may call a function that does. */
  private body(body: RoutineBody, owner: string, volatile = true): void {
    const { found, schema } = this;
    if (body.dynamic && volatile) found.unknown(`${owner} builds SQL at run time`);
    else if (body.dynamic) found.needs('doubt', `${owner} builds SQL at run time`);
    found.runsGivenSql ||= body.dynamic && volatile;
    found.opensCursor ||= body.names.includes('open');
    if (body.keepsState && volatile) found.pin(`${owner} may keep state in the connection`);
    if (body.computesSetting) found.computeSetting();
    if (body.settings.length > 0) found.needs('either', `${owner} changes a setting`);
    // Tokens are only a guess, so for the server's own settings the server is asked which have changed.
    const isListed = (name: string): boolean => !name.includes('.') && name !== 'session_authorization';
    found.settings.push(...body.settings.map((name) => ({ name: isListed(name) ? ANY_LISTED : name, local: false })));
    for (const name of body.names) {
      // An identifier that merely shares its name with a system view, such as "columns", is no reason for the primary.
      const relations = schema.relations({ name }).filter(({ schema }) => schema !== 'information_schema');
      for (const relation of relations) this.relation(relation);
      for (const routine of schema.routines({ name })) this.routine(routine);
    }
  }

  private setConfig({ args = [] }: FuncCall): void {
    const [nameArgument, , localArgument] = args.map(withoutCasts);
    const local = ['true', 't', 'on'].includes(textOf(localArgument) ?? '');
    const parameter = nameArgument && 'ParamRef' in nameArgument ? nameArgument.ParamRef.number : undefined;
    const name = parameter ?? (isRecorded(nameArgument) ? COMPUTED_NAMES : textOf(nameArgument)?.toLowerCase());
    if (!local) this.found.needs('either', 'it changes a setting');
    if (name !== undefined) this.found.settings.push({ name, local });
    else if (local) this.found.settings.push({ name: COMPUTED_NAME, local });
    else this.found.computeSetting();
  }
}

/** It writes down the names of the settings that it changes, which last only as long as its transaction. */
export function recordsSettings({ settings }: Effects): boolean {
  return settings.length > 0 && settings.some(({ name }) => name === COMPUTED_NAMES);
}

/** It changes neither its session nor anything that plans and drawn ids rest on. */
export function leavesNothing({ pins, changesSchema, settings, sequences }: Effects): boolean {
  return !pins && !changesSchema && settings.length === 0 && !sequences.sets;
}
