import { unsupported } from '@pgyard/planner';
import type { Lease } from '../cluster/nodes/lease';
import type { Attempt } from '../executors/attempt/attempt';
import type { Job } from '../session/job';
import { readSettings, settingNames } from '../session/state-tracker';

// Of a statement's several shards, only those that had a row may have changed a setting. So each is asked twice.

type Values = ReadonlyMap<string, string | null>;
export type SettingsBefore = ReadonlyMap<Lease, Values>;

export function setsOnSeveralShards({ plan, effects }: Job): boolean {
  return effects.settings.length > 0 && ['scatter', 'parts', 'explain'].includes(plan.kind);
}

export async function readSettingsBefore(attempt: Attempt): Promise<SettingsBefore> {
  const { plan } = attempt.job;
  const shards = plan.kind === 'parts' ? plan.parts.map(({ shard }) => shard) : 'shards' in plan ? plan.shards : [];
  const leases = await attempt.leaseAll([...new Set(shards)]);
  const before = new Map<Lease, Values>();
  for (const lease of leases) before.set(lease, await valuesOn(lease, attempt.job));
  return before;
}

/** The connection whose settings are the client's from now on. */
export async function findSettingsSource({ job, leases }: Attempt, before: SettingsBefore): Promise<Lease | undefined> {
  const changes = new Map<Lease, string[]>();
  for (const lease of leases) {
    const was = before.get(lease) ?? before.values().next().value;
    const now = await valuesOn(lease, job);
    const names = new Set([...now.keys(), ...(was?.keys() ?? [])]);
    // A custom setting that was never set reads as NULL, and as empty once it has been reset.
    changes.set(
      lease,
      [...names].filter((name) => (now.get(name) ?? '') !== (was?.get(name) ?? '')),
    );
  }
  const changed = new Set([...changes.values()].flat());
  const whole = leases.filter((lease) => changes.get(lease)?.length === changed.size);
  if (whole.length === 0 && changed.size > 0) {
    throw unsupported(
      `this statement has changed different settings on different shards (${[...changed].join(', ')}).`,
      'change each setting in a statement of its own.',
    );
  }
  return whole.find(({ shard }) => shard.isHome) ?? whole[0];
}

async function valuesOn({ connection }: Lease, { effects, request }: Job): Promise<Values> {
  return new Map(await readSettings(connection, settingNames(effects.settings, request.values)));
}
