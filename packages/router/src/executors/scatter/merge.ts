import type { RowWindow } from '@pgyard/planner';
import type { RawRow } from '../../driver/wire';
import type { Feed } from './feed';
import type { RowOrder } from './ordering';

export type Batches = AsyncGenerator<RawRow[], void>;

/** The positions of rows, in the order in which they belong. Equal rows keep the order that they were given in. */
export type Ranker = (rows: readonly RawRow[]) => Promise<number[]>;

/** A feed is topped up below this, so that each trip to the server settles many rows. */
const RANKING_LOW_WATER = 250;

export async function* concatenate(feeds: readonly Feed[]): Batches {
  for (const feed of feeds) {
    for (;;) {
      const { rows } = feed;
      feed.position = rows.length;
      yield rows;
      if (feed.drained) break;
      await feed.refill();
    }
  }
}

export async function* mergeInProcess(feeds: readonly Feed[], order: RowOrder): Batches {
  const head = (feed: Feed): RawRow => feed.rows[feed.position] as RawRow;
  // Sorted so that the feed with the next row is last.
  const queue: Feed[] = [];
  const insert = (feed: Feed): void => {
    let place = queue.length;
    for (; place > 0 && order(head(queue[place - 1] as Feed), head(feed)) < 0; place--) {
      queue[place] = queue[place - 1] as Feed;
    }
    queue[place] = feed;
  };
  for (const feed of feeds) if (feed.inHand > 0) insert(feed);

  let batch: RawRow[] = [];
  for (let feed = queue.pop(); feed; feed = queue.pop()) {
    batch.push(head(feed));
    feed.position++;
    if (feed.inHand === 0) {
      yield batch;
      batch = [];
      await feed.refill();
    }
    if (feed.inHand > 0) insert(feed);
  }
}

/** For keys that only a server can compare. It ranks the rows in hand; those up to any feed's last one are settled. */
export async function* mergeByRank(feeds: readonly Feed[], rank: Ranker): Batches {
  for (;;) {
    const low = (feed: Feed): boolean => feed.inHand < Math.min(RANKING_LOW_WATER, feed.rows.length / 2 + 1);
    await Promise.all(feeds.filter(low).map((feed) => feed.refill()));
    const live = feeds.filter((feed) => feed.inHand > 0);
    if (live.length === 0) return;
    const rows = live.flatMap((feed) => feed.rows.slice(feed.position));
    const owners = live.flatMap((feed) => new Array<Feed>(feed.inHand).fill(feed));

    const batch: RawRow[] = [];
    for (const position of live.length > 1 ? await rank(rows) : rows.keys()) {
      const feed = owners[position] as Feed;
      batch.push(feed.rows[feed.position++] as RawRow);
      if (feed.inHand === 0 && !feed.drained) break;
    }
    yield batch;
  }
}

/** Applies OFFSET and LIMIT, and drops the columns that served only for sorting. */
export async function* trim(batches: Batches, { offset, limit }: RowWindow, width: number): Batches {
  let seen = 0;
  if (limit === 0) return;
  for await (const batch of batches) {
    const rows = batch.slice(Math.max(0, offset - seen), offset + limit - seen);
    seen += batch.length;
    if ((rows[0]?.length ?? 0) > width) for (const row of rows) row.length = width;
    yield rows;
    if (seen >= offset + limit) return;
  }
}
