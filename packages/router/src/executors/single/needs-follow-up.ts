import { recordsSettings } from '@pgyard/planner';
import type { Job } from '../../session/job';
import { relayOn } from '../attempt/start-relay';
import { mustBeWatched } from './watch-call';

/** Whether it leaves the router something to read, check or repeat before it may commit. */
export function needsFollowUp(job: Job): boolean {
  const { plan, basis, effects } = job;
  if (recordsSettings(effects)) return true;
  if (!effects.unread && !effects.relay) return false;
  const shards = plan.kind === 'single' ? [plan.shard] : 'shards' in plan ? plan.shards : undefined;
  const isAtHome = shards?.every((shard) => shard === basis?.map.home) === true;
  return mustBeWatched(job) !== undefined || relayOn(isAtHome, job) !== undefined;
}
