import { routersOnlyChanges, type RoutersOnlyChange } from '@pgyard/shard-map/internal';

import { readOnly, type Examination } from './examination';

/** Compares what each shard refuses with the catalog's `routersOnly`. */
export async function checkRoutersOnly({ map, primaries, onEach, report }: Examination): Promise<void> {
  if (!map) return;
  await onEach(primaries, async (session, { shard }) => {
    for (const change of await readOnly(session, () => routersOnlyChanges(session, map))) {
      const role = change.kind === 'ddl' ? 'a superuser' : 'the owner of the table';
      report('error', `shard ${shard} ${describe(change)}.`, `run "pgyard init" again, as ${role}.`);
    }
  });
}

function describe({ table, isWanted }: RoutersOnlyChange): string {
  const what = `${table === undefined ? 'DDL' : `writes of ${table}`} from connections that are not a router's`;
  return isWanted
    ? `accepts ${what}, although "routersOnly" says to refuse that`
    : `refuses ${what}, although "routersOnly" does not say to`;
}
