import { COMPUTED_NAMES } from '@pgyard/planner';
import type { Attempt } from '../executors/attempt/attempt';

/** After a statement that has written down the settings whose names it computed: puts those among its effects. */
export async function learnComputedNames(attempt: Attempt): Promise<void> {
  const { job, leases } = attempt;
  const [json] =
    (await leases[0]?.connection.rows('select pg_catalog.current_setting($1, true)', [COMPUTED_NAMES]))?.[0] ?? [];
  const names = [...new Set(JSON.parse(json || '[]') as string[])];
  const settings = job.effects.settings.flatMap((change) =>
    change.name === COMPUTED_NAMES ? names.map((name) => ({ ...change, name })) : [change],
  );
  attempt.job = { ...job, effects: { ...job.effects, settings } };
}
