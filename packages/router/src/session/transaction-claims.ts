import { isAscii } from 'node:buffer';
import type { YardError } from '@pgyard/errors';
import { unsupported, type QualifiedName } from '@pgyard/planner';
import { claimOf, isTextual, type Claim, type ClaimIndex, type Note } from '@pgyard/shard-map/internal';
import type { Lease } from '../cluster/nodes/lease';
import type { NewIds } from './new-ids';

/** `number` orders it among the transaction's savepoints. */
export interface OwnClaim extends Claim {
  readonly number: number;
}

interface Mode {
  readonly number: number;
  /** Undefined stands for all. */
  readonly names: readonly QualifiedName[] | undefined;
  readonly isDeferred: boolean;
}

const MAX_DEFERRED = 1_000_000;
/** Those past this many are not withdrawn after a rollback, and hold their rivals up until the transaction ends. */
const MAX_REMEMBERED = 10_000;

/** The values that one transaction has given to rows, from their triggers' notices until they are checked and stored. */
export class TransactionClaims {
  /** The connections whose shards have more in their logs. */
  readonly spilled = new Set<Lease>();
  /** Deferred triggers must fire before the commit, since they may make claims. */
  mayComeLate = false;
  /** A check failed after a cursor or a query object had reported success. */
  unreported: Error | undefined;

  private arrived: { readonly lease: Lease; readonly note: Note; readonly number: number }[] = [];
  private deferred: OwnClaim[] = [];
  private stored: OwnClaim[] = [];
  private modes: Mode[] = [];
  private count = 0;
  private hasNewMode = false;

  constructor(private readonly abandon: (claims: readonly Claim[]) => void) {}

  /** Something may have to be checked before the statement ends. */
  get isDue(): boolean {
    return this.arrived.length > 0 || this.spilled.size > 0 || this.hasNewMode;
  }

  get isEmpty(): boolean {
    return !this.isDue && this.deferred.length === 0;
  }

  /** What `rollBackTo` takes. */
  get mark(): number {
    return this.count;
  }

  add(lease: Lease, note: string): void {
    if (note === '') this.spilled.add(lease);
    else this.arrived.push({ lease, note: JSON.parse(note) as Note, number: this.count++ });
  }

  /** The indexes that `takeDue` will ask for, by their tags, and where each was heard of. */
  get tags(): Map<string, Lease> {
    return new Map(this.arrived.map(({ lease, note }) => [note[0], lease]));
  }

  /** After SET CONSTRAINTS. */
  setMode(names: Mode['names'], isDeferred: boolean): void {
    this.modes.push({ number: this.count++, names, isDeferred });
    this.hasNewMode = true;
  }

  /** Those to check now. Ones that were deferred stay so until `checked`, since a savepoint may outlive a failure. */
  takeDue(indexes: ReadonlyMap<string, ClaimIndex>, newIds: NewIds | undefined, isFinal: boolean): OwnClaim[] {
    const isDue = (claim: Claim): boolean => isFinal || !this.isDeferred(claim.index);
    const due = this.hasNewMode || isFinal ? this.deferred.filter(isDue) : [];
    for (const { lease, note, number } of this.arrived) {
      const index = indexes.get(note[0]) as ClaimIndex;
      if (!lease.connection.speaksUtf8 && (isTextual(index.keyType) || !isAscii(Buffer.from(JSON.stringify(note)))))
        throw misread(index);
      const claim = Object.assign(claimOf(note, index, lease.shard.name, String(number)), { number });
      if (!newIds?.exempts(claim)) (isDue(claim) ? due : this.deferred).push(claim);
    }
    this.arrived = [];
    if (this.deferred.length <= MAX_DEFERRED) return due;
    throw unsupported(
      `this transaction has deferred the check of more than ${MAX_DEFERRED} unique values.`,
      'run SET CONSTRAINTS ALL IMMEDIATE between its steps.',
    );
  }

  checked(isFinal: boolean): void {
    if (this.hasNewMode || isFinal)
      this.deferred = this.deferred.filter(({ index }) => !isFinal && this.isDeferred(index));
    this.hasNewMode = false;
  }

  noteStored(claim: OwnClaim): void {
    if (this.stored.length < MAX_REMEMBERED) this.stored.push(claim);
  }

  rollBackTo(mark: number): void {
    const stands = ({ number }: { number: number }): boolean => number < mark;
    this.abandon(this.stored.filter((claim) => !stands(claim)));
    [this.stored, this.deferred] = [this.stored.filter(stands), this.deferred.filter(stands)];
    this.modes = this.modes.filter(stands);
    this.arrived = [];
    this.spilled.clear();
    this.unreported = undefined;
  }

  /** As SET CONSTRAINTS has left a constraint of any kind. */
  isDeferred({ timing, schema, name }: Pick<ClaimIndex, 'timing' | 'schema' | 'name'>): boolean {
    if (timing === 'immediate') return false;
    const isMeant = (one: QualifiedName): boolean => one.name === name && (one.schema ?? schema) === schema;
    return this.modes.findLast(({ names }) => names?.some(isMeant) ?? true)?.isDeferred ?? timing === 'deferred';
  }
}

function misread({ name }: ClaimIndex): YardError {
  return unsupported(
    `text under the unique constraint "${name}" cannot be checked across shards while client_encoding is not UTF8.`,
    'reset client_encoding. For COPY, give the encoding of the data in its ENCODING option.',
  );
}
