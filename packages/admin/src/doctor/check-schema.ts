import {
  compareDefinitions,
  describeUnplaced,
  DRIFT_FIX,
  listedTables,
  readDefinitions,
  tablesWithWrongTriggers,
  unenforceableConstraints,
  unplacedAmong,
} from '@pgyard/shard-map/internal';

import { crossingFaults } from '../crossing/crossing-faults';
import { parentKeyFaults } from '../init/check-parent-keys';
import { checkRights } from './check-rights';
import { checkRoutersOnly } from './check-routers-only';
import { readOnly, type Examination } from './examination';
import { persistent } from './persistent';

/** Compares each shard with the home shard. DDL that is being committed just now is waited out. */
export async function checkSchema({ map, primaries, onEach, report }: Examination): Promise<void> {
  const home = primaries.find(({ shard }) => shard === map?.home);
  if (!map || !home || primaries.length < 2) return;
  const differences = await persistent(async () => {
    const all = await onEach(primaries, (session) => readOnly(session, () => readDefinitions(session, map)));
    const original = all.get(home);
    return original
      ? [...all].flatMap(([{ shard }, copy]) => compareDefinitions(home.shard, original, shard, copy))
      : [];
  });
  for (const { message } of differences) {
    report('error', message, DRIFT_FIX);
  }
}

export async function checkGuards(examination: Examination): Promise<void> {
  const { map, primaries, onEach, report } = examination;
  if (!map) return;
  await checkRights(examination);
  await checkRoutersOnly(examination);
  await onEach(primaries, async (session, { shard }) => {
    for (const table of await readOnly(session, () => tablesWithWrongTriggers(session, map, shard))) {
      report(
        'error',
        `${table} on shard ${shard} lacks the triggers that its placement calls for, so writes to it go unchecked.`,
        'run "pgyard init" again, as the owner of the table.',
      );
    }
    const tables = shard === map.home ? await readOnly(session, () => listedTables(session, map)) : [];
    for (const table of await readOnly(session, () => unplacedAmong(session, map, tables)))
      report('warning', describeUnplaced(table), 'apply the migration that adds it, or correct pgyard.json.');
    for (const fault of await readOnly(session, () => parentKeyFaults(session, map))) report('error', ...fault);
    for (const fault of await readOnly(session, () => crossingFaults(session, map, shard))) report('error', ...fault);
  });
}

export async function checkConstraints({ map, primaries, onEach, report }: Examination): Promise<void> {
  if (!map) return;
  await onEach(primaries, async (session) => {
    for (const { problem, wayOut } of await readOnly(session, () => unenforceableConstraints(session, map))) {
      report('warning', problem, wayOut);
    }
  });
}
