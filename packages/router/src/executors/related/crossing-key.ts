import { settleAll } from '@pgyard/errors';
import { placementOf, SqlBuilder, unsupported } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import { claimTableName, type CrossingKey } from '@pgyard/shard-map/internal';
import pg from 'pg';
import { withControl } from '../../cluster/nodes/control';
import type { Lease } from '../../cluster/nodes/lease';
import { awaitReferenceCommits } from '../../commit/reference-lock';
import type { TextRows } from '../../driver/connection';
import { serverError } from '../../driver/server-error';
import type { Transaction } from '../../session/transaction';
import type { ServerFacts } from '../../session/transaction-work';
import type { FollowUp } from './follow-up';
import { addMatch, addSearch, type Wanted } from './match-values';
import { parentMissing, stillReferenced } from './violations';

type End = CrossingKey['child'];
type Values = TextRows[number];

const ROW_ID = `pg_catalog.concat(t.tableoid, t.ctid)`;

/** Does for one foreign key, on all shards and in the caller's transaction, what a server's own triggers would. */
export class CrossingKeyCheck {
  constructor(
    private readonly followUp: FollowUp,
    private readonly transaction: Transaction,
    private readonly key: CrossingKey,
    private readonly server: ServerFacts,
  ) {}

  /** For values that child rows have been given. Locks their parents until the commit. */
  async requireParents(rows: TextRows): Promise<void> {
    const { child, parent } = this.key;
    const missing = await this.withoutParent(rows, child);
    if (missing.length === 0) return;
    await this.requireAllRows(parent);
    await this.requireAllRows(child);
    // The child may have been changed again since.
    const orphan = await this.firstWithChild(missing, child);
    if (orphan) throw parentMissing(this.key, orphan);
  }

  /** For values that parent rows have given up. Unless it `restricts`, another parent may have taken them over. */
  async requireNoChildren(rows: TextRows, restricts: boolean): Promise<void> {
    const { parent } = this.key;
    await this.seeAllChildren(rows);
    let left = rows;
    if (!(await this.firstWithChild(left, parent))) return;
    if (!restricts) left = await this.withoutParent(rows, parent);
    const used = left.length > 0 ? await this.firstWithChild(left, parent) : undefined;
    if (used) throw stillReferenced(this.key, used, restricts, this.server.version);
  }

  async deleteChildren(rows: TextRows): Promise<void> {
    await this.seeAllChildren(rows);
    const sql = new SqlBuilder().add(`DELETE FROM ${this.key.child.rows} t WHERE `);
    await this.followUp.run(addMatch(sql, this.children(rows)));
  }

  async resetChildren(rows: TextRows, columns: readonly string[], to: 'NULL' | 'DEFAULT'): Promise<void> {
    await this.seeAllChildren(rows);
    const assignments = columns.map((name) => `${pg.escapeIdentifier(name)} = ${to}`).join(', ');
    const sql = new SqlBuilder().add(`UPDATE ${this.key.child.rows} t SET ${assignments} WHERE `);
    await this.followUp.run(addMatch(sql, this.children(rows)));
    // The default may be the very value that has gone.
    if (to === 'DEFAULT') await this.requireNoChildren(rows, false);
  }

  /** One parent at a time, as a server does: the new value of one may be the old value of the one before. */
  async updateChildren(changes: readonly (readonly [was: Values, becomes: Values])[]): Promise<void> {
    const { child, parent } = this.key;
    await this.seeAllChildren(changes.map(([was]) => was));
    for (const [was, becomes] of changes) {
      const sql = new SqlBuilder().add(`UPDATE ${child.rows} t SET `);
      child.columns.forEach((name, at) => {
        sql.add(at > 0 ? ', ' : '', `${pg.escapeIdentifier(name)} = CAST(`).bind(becomes[at]);
        sql.add(` AS ${parent.typesSql[at]})`);
      });
      await this.followUp.run(addMatch(sql.add(' WHERE '), this.children([was])));
    }
  }

  private children(rows: TextRows, { typesSql }: End = this.key.parent): Wanted {
    return { columns: this.key.child.columns, typesSql, rows };
  }

  /** `from` is the end that the values were read at. */
  private async withoutParent(rows: TextRows, from: End): Promise<TextRows> {
    const { transaction, followUp } = this;
    const { parent } = this.key;
    const wanted = { columns: parent.columns, typesSql: from.typesSql, rows };
    const found = await followUp.run(
      addSearch(new SqlBuilder(), `${parent.rows} t`, wanted).add(' FOR KEY SHARE OF t'),
    );
    // The locks must outlast a lost connection, so their shards take part in the commit.
    for (const { shard, onReplica } of transaction.participants) if (!onReplica) transaction.wrote.add(shard);
    transaction.mustBeAwaited = true;
    const places = new Set(found.map(([place]) => Number(place)));
    return rows.filter((_, place) => !places.has(place));
  }

  private async firstWithChild(rows: TextRows, from: End): Promise<Values | undefined> {
    const search = addSearch(new SqlBuilder(), `${this.key.child.rows} t`, this.children(rows, from));
    const [found] = await this.followUp.run(search.add(rows.length > 1 ? ' ORDER BY 1 LIMIT 1' : ' LIMIT 1'));
    return found && rows[Number(found[0])];
  }

  /** Whoever had locked these parents has committed by now, but their children may not yet show. */
  private async seeAllChildren(rows: TextRows): Promise<void> {
    const { session, topology } = this.followUp;
    const { leases, options } = session;
    const shards = await this.requireAllRows(this.key.child);
    const visit = async (name: ShardName): Promise<void> => {
      const shard = topology.shard(name);
      const joined = this.transaction.leaseOn(shard);
      const lease = joined ?? (await leases.primary(shard, performance.now()));
      try {
        await awaitReferenceCommits(lease, options.nodeWaitMs, '');
        if (joined && this.server.keepsSnapshot) await this.requireNoNewChildren(lease, rows);
      } finally {
        leases.end(lease);
      }
    };
    await settleAll(shards.map(visit));
  }

  /** A snapshot from before a child was committed would miss it. */
  private async requireNoNewChildren({ connection, node }: Lease, rows: TextRows): Promise<void> {
    const select = (output: string): SqlBuilder =>
      addMatch(new SqlBuilder().add(`SELECT ${output} FROM ${this.key.child.rows} t WHERE `), this.children(rows));
    const [[oldest] = []] = await connection.rows(
      'select pg_catalog.pg_snapshot_xmin(pg_catalog.pg_current_snapshot())::pg_catalog.xid',
    );
    const recent = select(ROW_ID).add(' AND pg_catalog.age(t.xmin) <= pg_catalog.age(CAST(').bind(oldest);
    const ids = await this.followUp.session.running.wait(
      `a search of node "${node.name}"`,
      withControl(node, (other) => other.rows(recent.add(' AS pg_catalog.xid))').text, recent.values)),
    );
    if (ids.length === 0) return;
    const seen = select('pg_catalog.count(*)').add(` AND ${ROW_ID} = ANY (`).bind(ids.flat()).add(')');
    if (Number((await connection.rows(seen.text, seen.values))[0]?.[0]) === ids.length) return;
    throw serverError('40001', 'could not serialize access due to concurrent update', 'Run the transaction again.');
  }

  /** A server's own checks pass row security by, which these cannot. Gives the shards that have the table's rows. */
  private async requireAllRows({ schema, name }: End): Promise<readonly ShardName[]> {
    const { session, map } = this.followUp;
    const table = (await this.followUp.schemaOf([name])).relation({ schema, name });
    const tableSql = claimTableName(schema, name);
    const isActive = async (): Promise<boolean> =>
      (await session.schema.ask('select pg_catalog.row_security_active($1)', [tableSql], false))[0]?.[0] === 't';
    if (table?.rowSecurity && (await isActive())) {
      throw unsupported(
        `the foreign key "${this.key.name}" crosses shards, and row security may hide rows of "${name}" from its check.`,
        'run this write as a role that bypasses row security, or place the two tables so that the key stays within a shard.',
      );
    }
    const placement = table && placementOf(table, map);
    const { move } = map.document;
    if (placement?.kind !== 'sharded') return [map.home];
    return [...new Set([...map.ownersOf(placement), ...(move && move.cargo.kind !== 'references' ? [move.to] : [])])];
  }
}
