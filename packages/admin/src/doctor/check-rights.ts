import { supportFaults } from '@pgyard/shard-map/internal';

import { readOnly, type Examination } from './examination';

/** Compares schema `pgyard` with what `init` would leave. */
export async function checkRights({ primaries, onEach, report }: Examination): Promise<void> {
  await onEach(primaries, async (session, { shard }) => {
    const { functions, rights } = await readOnly(session, () => supportFaults(session));
    const fix = 'run "pgyard init" again, with the same config. Routers can stay up.';
    if (functions.length > 0) {
      const message = `shard ${shard} has the functions of another release of pgyard, which may give roles rights that they were not granted.`;
      report('error', message, fix);
    } else if (rights.length > 0) {
      report(
        'error',
        `the rights in schema pgyard on shard ${shard} are not as pgyard sets them: ${rights.join('; ')}.`,
        fix,
      );
    }
  });
}
