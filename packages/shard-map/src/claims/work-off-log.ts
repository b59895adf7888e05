import { groupBy } from '@pgyard/errors';

import type { Queryable } from '../catalog/catalog';
import type { ShardName } from '../map/map-document';
import type { ShardMap } from '../map/shard-map';
import {
  indexOf,
  ownerOfKey,
  parseHolder,
  settledHolder,
  type About,
  type Holder,
  type Claim,
  type ClaimIndex,
} from './claim';
import { editClaims, readHolders, type Edit, type Swap, type Swapper } from './swap-claims';
import { PLACE_MARK_SQL } from '../support/claim-note-sql';

interface Logged extends Pick<Claim, 'index' | 'hash'> {
  readonly holder: Pick<Holder, 'key' | 'digest' | 'shard'>;
  readonly transaction: string;
}

const BATCH = 1000;
const BEGIN_SQL = `BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE; SET LOCAL search_path = pg_catalog, pg_temp;
  SET LOCAL idle_in_transaction_session_timeout = '15s'`;
const READ_SQL = `SELECT writer::pg_catalog.text, value_hash::pg_catalog.text AS hash, was_released::pg_catalog.text AS released, head
  FROM pgyard.read_claim_log($1, $2)`;
const WRITING_SQL = `SELECT holder FROM ROWS FROM (pg_catalog.unnest($1::pg_catalog.text[]),
    pg_catalog.unnest($2::pg_catalog.text[])) given(holder, writer)
  WHERE pgyard.is_writing(writer, 0)`;

/**
 * Works off one batch of a shard's claim log, in a transaction of its own on `db`, and gives its size. During a move
 * released values wait: a claim tells the target that a copy with its value may be on the way.
 */
export async function workOffLog(
  db: Queryable,
  map: ShardMap,
  shard: ShardName,
  swap: Swapper,
  withReleases = true,
): Promise<number> {
  await db.query(BEGIN_SQL);
  try {
    const found = await db.query(READ_SQL, [BATCH, withReleases && map.document.move === undefined]);
    const rows = found.rows as { writer: string; hash: string; released: string; head: string | null }[];
    const logged = rows.flatMap(({ writer, hash, head }): Logged[] => {
      const [about, key, digest] = JSON.parse(head ?? '[]') as [About | null, string | null, string | null] | [];
      if (!about || key === undefined) return [];
      return [{ index: indexOf(about), hash, holder: { key, digest: digest ?? '', shard }, transaction: writer }];
    });
    const areReleases = rows[0]?.released === 'true';
    if (areReleases) {
      await db.query('SAVEPOINT unlocked');
      for (const same of groupBy(logged, ({ index }) => index.id).values()) {
        await release(db, map, shard, swap, same[0].index, same);
        // The search has locked its table. To wait for the next with that lock could deadlock with DDL on both.
        await db.query('ROLLBACK TO unlocked');
      }
    } else {
      const adding = ({ index, hash, holder }: Logged): Edit => {
        const own = settledHolder(holder);
        return { index, hash, expected: [], edit: (holders) => (holders.includes(own) ? holders : [...holders, own]) };
      };
      await editClaims(swap, logged.map(adding));
    }
    const named = [rows.map(({ writer }) => writer), rows.map(({ hash }) => hash)];
    if (rows.length > 0) await db.query('SELECT pgyard.trim_claim_log($1, $2, $3)', [...named, areReleases]);
    await db.query('COMMIT');
    return rows.length;
  } catch (error) {
    await db.query('ROLLBACK').catch(() => undefined);
    throw error;
  }
}

/** Of these holders, which were written on `db`'s shard, those whose transactions may yet commit their rows. */
export async function stillWriting(db: Queryable, holders: readonly string[]): Promise<Set<string>> {
  const open = holders.filter((holder) => parseHolder(holder).writer);
  if (open.length === 0) return new Set();
  const values = [open, open.map((holder) => parseHolder(holder).writer)];
  return new Set((await db.query(WRITING_SQL, values)).rows.map((row) => (row as { holder: string }).holder));
}

// The order is what makes it safe: read the holders, see that their writers have ended, and only then look for rows.
async function release(
  db: Queryable,
  map: ShardMap,
  shard: ShardName,
  swap: Swapper,
  index: ClaimIndex,
  logged: readonly Logged[],
): Promise<void> {
  const held = await readHolders(swap, logged);
  const writtenHere = [...held.values()].flat().filter((holder) => parseHolder(holder).shard === shard);
  const writing = await stillWriting(db, writtenHere);
  const { rows } = await db.query(
    'SELECT value_hash::pg_catalog.text AS hash, key FROM pgyard.find_released($1, $2, $3, $4)',
    [index.tableName, index.name, logged.map(({ transaction }) => transaction), logged.map(({ hash }) => hash)],
  );
  const present = groupBy(rows as { hash: string | null; key: string | null }[], ({ hash }) => hash);
  const stateSql = `SELECT ${PLACE_MARK_SQL} AS mark FROM pgyard.fence WHERE floor <= $1`;
  const [here] = (await db.query(stateSql, [map.version])).rows as { mark: string }[];
  if (present.has(null) || !here) return;
  const wouldBeHere = (key: string | null): boolean =>
    index.hasParent ? key === here.mark : ownerOfKey(map, index, key) === shard;

  const swaps = [...groupBy(logged, ({ hash }) => hash)].flatMap(([hash, same]): Swap[] => {
    const expected = held.get(hash) ?? [];
    const judged = expected.filter((text) => {
      const { key, digest } = parseHolder(text);
      const isThisValue = same.some(({ holder }) => holder.digest === digest);
      return isThisValue && !writing.has(text) && wouldBeHere(key);
    });
    const live = judged.map(parseHolder).filter(({ key }) => present.get(hash)?.some((row) => row.key === key));
    // Not one of the old ones, which a router whose transaction was rolled back may be about to withdraw.
    const kept = [...groupBy(live, ({ key, digest }) => JSON.stringify([digest, key])).values()].map(([one]) =>
      settledHolder(one),
    );
    const wanted = [...expected.filter((text) => !judged.includes(text)), ...kept];
    return wanted.length < expected.length ? [{ index, hash, expected, wanted }] : [];
  });
  await swap(swaps);
}
