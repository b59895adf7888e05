import { sqlStateOf } from '@pgyard/errors';
import type { Plan } from '@pgyard/planner';
import type pg from 'pg';
import { MapChanged } from '../../cluster/map/map-changed';
import { readCounted, readGated, readOneRow } from './read-by-id';
import type { Search } from './search';
import { WriteById } from './write-by-id';

/** Whether it may change rows on several shards, which must all commit or none. */
export function changesSeveralById(plan: Plan): boolean {
  return plan.kind === 'by-id' && plan.way.kind === 'write' && plan.values.length > 1;
}

/** Answers a statement that names its rows by a unique column. */
export async function runById(search: Search): Promise<pg.QueryResult> {
  try {
    return await runByWay(search);
  } catch (error) {
    // A step fails the transaction by itself, but a cancel may come between two, and a write must not stay half done.
    const isFatal = sqlStateOf(error) !== undefined || changesSeveralById(search.plan);
    if (isFatal && !(error instanceof MapChanged)) await search.session.transaction?.fail();
    throw error;
  }
}

function runByWay(search: Search): Promise<pg.QueryResult> {
  const { way } = search.plan;
  switch (way.kind) {
    case 'one-row':
      return readOneRow(search);
    case 'counted':
      return readCounted(search, way);
    case 'gated':
      return readGated(search, way);
    case 'write':
      return new WriteById(search, way).run();
  }
}
