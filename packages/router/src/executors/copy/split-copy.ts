import { YardError } from '@pgyard/errors';
import { unsupported, type Column, type SplitLoad, type SqlBuilder } from '@pgyard/planner';
import type pg from 'pg';
import type { Lease } from '../../cluster/nodes/lease';
import type { CopySource } from '../../driver/copy-source';
import { serverError } from '../../driver/server-error';
import { NewIds } from '../../session/new-ids';
import { markSubmitted } from '../../session/request';
import type { Attempt } from '../attempt/attempt';
import { textPin } from '../attempt/clock';
import { drawDefaults } from '../write/fill-defaults';
import { BinaryRows } from './binary-rows';
import { CsvRows } from './csv-rows';
import { decodeOnServer, dialectOf, encodeOnServer, type Dialect } from './encoding';
import { fillBatch } from './fill-batch';
import { LineMap } from './line-map';
import type { RowBatch } from './row-batch';
import { RowPlacer } from './row-placer';
import type { RowReader } from './row-reader';
import { serverKeys, type ServerKeys } from './server-keys';
import { ShardLoads } from './shard-loads';
import { TextFormatRows } from './text-rows';
import { timedDefaults } from './timed-defaults';
import { shardsOfParents } from '../related/find-parents';
import type { FollowUp } from '../related/follow-up';

const MAX_ROW_MB = 128;
const MB = 1024 * 1024;
/** How much is read at a time when each draw of defaults, or search for parents, interrupts a shard's COPY. */
const LARGE_BATCH_BYTES = 4 * MB;
/** In these a byte of a longer character can look like a delimiter or a backslash. */
const AMBIGUOUS_ENCODINGS = ['SJIS', 'SHIFT_JIS_2004', 'BIG5', 'GBK', 'UHC', 'GB18030', 'JOHAB'];

/** Sends each row of a COPY FROM STDIN to its owner, and gives the number stored. */
export async function splitCopy(
  load: SplitLoad,
  attempt: Attempt,
  source: CopySource,
  followUp: FollowUp,
): Promise<number> {
  const leases = await attempt.leaseAll(load.destination.shards);
  // From here on it cannot be planned again.
  markSubmitted(attempt.job.request);
  const [first] = leases as [Lease];
  const dialect = await dialectOf(first, load.options.encoding);
  if (AMBIGUOUS_ENCODINGS.includes(dialect.encoding)) {
    throw unsupported(`data in the encoding ${dialect.encoding} cannot be split by shard.`, 'convert it to UTF-8.');
  }
  const reader = await readerFor(load, first, dialect);
  const pin = await textPin(attempt);
  const times = await timedDefaults(load, pin, first);
  const keys = await serverKeys(first, load.destination.space?.type ?? 'text', dialect.version);
  const shards = new ShardLoads(leases, pin(load.sql), source);
  return new Split(load, attempt, source, shards, reader, dialect, times, keys, followUp).run();
}

async function readerFor({ options, columns, timed }: SplitLoad, lease: Lease, dialect: Dialect): Promise<RowReader> {
  if (options.format === 'binary') return new BinaryRows(columns.length, timed);
  const bytesOf = async (text: string): Promise<Buffer> =>
    dialect.encoding === 'UTF8' || isAsciiText(text)
      ? Buffer.from(text)
      : encodeOnServer(lease, text, dialect.encoding);
  const nullMarker = await bytesOf(options.nullMarker);
  const defaultMarker = options.defaultMarker === undefined ? undefined : await bytesOf(options.defaultMarker);
  return options.format === 'csv'
    ? new CsvRows(options, nullMarker, defaultMarker, columns, dialect.version)
    : new TextFormatRows(options, nullMarker, defaultMarker);
}

function isAsciiText(text: string): boolean {
  return Buffer.byteLength(text) === text.length;
}

class Split {
  private readonly placer: RowPlacer;
  private readonly lineMaps: LineMap[];
  /** Which shards have had no record yet. */
  private readonly isFresh: boolean[];
  private header: RowBatch['header'];
  private rowsSent = 0;
  private lastLine = 0;

  constructor(
    private readonly load: SplitLoad,
    private readonly attempt: Attempt,
    private readonly source: CopySource,
    private readonly shards: ShardLoads,
    private readonly reader: RowReader,
    private readonly dialect: Dialect,
    private readonly times: ReadonlyMap<Column, string | null>,
    private readonly serverKeys: ServerKeys,
    private readonly followUp: FollowUp,
  ) {
    this.placer = new RowPlacer(load, reader, dialect.encoding === 'UTF8');
    this.lineMaps = shards.leases.map(() => new LineMap(load.destination.table.name));
    this.isFresh = shards.leases.map(() => true);
  }

  async run(): Promise<number> {
    const stops = this.shards.leases.map(({ connection }, shard) =>
      connection.editNotices((notice) => this.correctNotice(notice, shard)),
    );
    const stored = await this.shards
      .run(
        () => this.feed(),
        (error, shard) => this.lineMaps[shard]?.correct(error as pg.DatabaseError),
      )
      .finally(() => stops.forEach((stop) => stop()));
    const { rejectLimit = Infinity } = this.load.options;
    if (this.rowsSent - stored <= rejectLimit) return stored;
    throw serverError('22P02', `skipped more than REJECT_LIMIT (${rejectLimit}) rows due to data type incompatibility`);
  }

  private async feed(): Promise<void> {
    const { added, options, destination } = this.load;
    const drawn = options.defaultMarker === undefined ? added : [...destination.defaults.keys()];
    const interrupts = this.seeksParents || drawn.some((column) => this.needsHomeConnection(column));
    const least = interrupts ? LARGE_BATCH_BYTES : 1;
    let rest: Buffer = Buffer.alloc(0);
    for (let isLast = false; !isLast;) {
      // A long row is scanned again only when its length has doubled.
      const wanted = Math.max(least, Math.min(rest.length, MAX_ROW_MB * MB + 1 - rest.length));
      const more = await this.source.read(wanted, this.shards.signal);
      isLast = more === undefined;
      const scanned = this.placer.scan(more && rest.length > 0 ? Buffer.concat([rest, more]) : (more ?? rest), isLast);
      rest = scanned.rest;
      await this.send(scanned.batch);
      if (rest.length > MAX_ROW_MB * MB) throw this.placer.located(rowTooLong(), this.reader.line + 1);
    }
  }

  private async send(batch: RowBatch): Promise<void> {
    const { shards, reader, placer } = this;
    if (batch.header) {
      this.header = batch.header;
      this.lastLine = batch.header.line;
      await Promise.all(shards.leases.map((_, shard) => this.sendHeader(shard)));
    }
    if (batch.foreignKeys.size > 0) {
      const [first] = shards.leases as [Lease];
      const keys = await decodeOnServer(first, [...batch.foreignKeys.values()], this.dialect.encoding);
      for (const [at, row] of [...batch.foreignKeys.keys()].entries())
        batch.owners[row] = placer.ownerOfText(keys[at] ?? null, batch, row);
    }
    await fillBatch(batch, this.load, reader, placer, (column, count) => this.draw(column, count));
    await placer.placeUnread(batch, this.serverKeys);
    if (batch.parents.length > 0) await this.placeByParents(batch);
    this.noteLines(batch);
    const parts = batch.parts(shards.leases.length, reader.openingBytes);
    await Promise.all(parts.map((part, shard) => shards.write(shard, part)));
    if (batch.trailer) await shards.write(0, batch.trailer);
    if (batch.problem) throw batch.problem;
  }

  private get seeksParents(): boolean {
    return this.load.destination.ancestry !== undefined && this.shards.leases.length > 1;
  }

  /** Only the transaction's own connections see the parents that it has written, so their COPYs end meanwhile. */
  private async placeByParents({ parents, owners }: RowBatch): Promise<void> {
    const { shards, load } = this;
    if (!this.seeksParents) return void owners.fill(0);
    await Promise.all(shards.leases.map((_, shard) => shards.close(shard)));
    const found = await shardsOfParents(this.followUp, load.destination, parents.slice(0, owners.length));
    found.forEach((name, row) => (owners[row] = load.destination.shards.indexOf(name)));
    await Promise.all(shards.leases.map((_, shard) => this.reopen(shard)));
  }

  private async reopen(shard: number): Promise<void> {
    this.lineMaps[shard] = new LineMap(this.load.destination.table.name);
    this.isFresh[shard] = true;
    await this.shards.open(shard);
    await this.sendHeader(shard);
  }

  private noteLines({ owners, lines, starts, data }: RowBatch): void {
    for (let row = 0; row < owners.length; row++) {
      const shard = owners[row] ?? 0;
      const line = lines[row] ?? 0;
      const isFirst = this.isFresh[shard] === true;
      const length =
        isFirst || this.lastLine === 0
          ? this.reader.linesIn(data.subarray(starts[row], starts[row + 1]), isFirst)
          : line - this.lastLine;
      this.lineMaps[shard]?.add(line, length);
      this.isFresh[shard] = false;
      this.lastLine = line;
    }
    this.rowsSent += owners.length;
  }

  private async sendHeader(shard: number): Promise<void> {
    const { header, reader } = this;
    const { added, options } = this.load;
    if (!header) return;
    const names = options.format === 'binary' ? [] : added.map((column) => reader.print(column.name, column));
    const opening = names.length > 0 ? reader.opening(names, header.bytes, 0) : '';
    this.lineMaps[shard]?.add(header.line, header.line);
    this.isFresh[shard] = false;
    await this.shards.write(shard, Buffer.concat([Buffer.from(opening, 'latin1'), header.bytes]));
  }

  /** An expression may use the client's settings, and a sequence may be one that only its transaction can see. */
  private needsHomeConnection(column: Column): boolean {
    const kind = this.load.destination.defaults.get(column)?.kind;
    return (
      kind === 'expression' ||
      (kind !== undefined && kind !== 'uuid' && this.attempt.session.transaction?.changedSchema === true)
    );
  }

  private async draw(column: Column, count: number): Promise<(string | null)[]> {
    const { attempt, shards } = this;
    const { session } = attempt;
    const { table, defaults } = this.load.destination;
    const routed = defaults.get(column);
    if (!routed || this.times.has(column) || count === 0)
      return new Array<string | null>(count).fill(this.times.get(column) ?? null);
    const home = this.needsHomeConnection(column) ? shards.leases.findIndex(({ shard }) => shard.isHome) : -1;
    if (home >= 0) await shards.close(home);
    const read = async ({ text, values }: SqlBuilder): Promise<{ rows: (string | null)[][] }> => ({
      rows: await session.schema.ask(text, values, true),
    });
    const newIds = (attempt.newIds ??= new NewIds());
    const values = await drawDefaults(
      { session, topology: attempt.topology, newIds, read },
      table,
      column,
      routed,
      count,
    );
    if (home >= 0) await this.reopen(home);
    if (this.dialect.encoding === 'UTF8' || values.every((value) => isAsciiText(value ?? ''))) return values;
    throw unsupported(`the default of "${column.name}" is not ASCII, and the data is not UTF-8.`, 'use UTF-8.');
  }

  private correctNotice(notice: Notice, shard: number): void {
    const lines = this.lineMaps[shard];
    lines?.correct(notice);
    // LOG_VERBOSITY has the line in the message itself.
    if (notice.routine !== 'NextCopyFrom' && notice.routine !== 'CopyFromTextLikeOneRow') return;
    notice.message = notice.message?.replace(/\d+/, (line) => String(lines?.callerLine(Number(line)) ?? line));
  }
}

interface Notice {
  message?: string | undefined;
  where?: string | undefined;
  readonly routine?: string | undefined;
}

function rowTooLong(): YardError {
  return new YardError(
    'PGYARD_COPY_TOO_LARGE',
    `this row of the COPY is longer than ${MAX_ROW_MB} MB.`,
    'look for a quote that is never closed, or store the row with an INSERT.',
  );
}
