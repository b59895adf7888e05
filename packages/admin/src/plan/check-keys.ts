import type { AdminConnection } from '@pgyard/connection';
import { foreignKeys, type ForeignKey } from '@pgyard/shard-map/internal';

import { isSharded, type Choices } from './choice';
import { compareTenants, type TenantComparison } from './compare-tenants';
import { judgeKey, type Verdict } from './judge-key';
import { proposedMap, type Crossings } from './proposed-map';
import { labelOf } from './read-model';
import type { PlannedKey } from './report';
import { sampleOf } from './sample';
import type { SchemaModel, Tenant } from './schema-model';

export interface Proposal {
  readonly model: SchemaModel;
  readonly tenant: Tenant;
  readonly choices: Choices;
  readonly canCross: boolean;
}

/** Runs `work` on each item in turn, and shows how far it has come. */
export type EachOf = <Item, Result>(
  step: string,
  items: readonly Item[],
  work: (item: Item) => Promise<Result>,
) => Promise<Result[]>;

export interface CheckedKeys {
  readonly crossings: Crossings;
  /** By the constraint's OID. */
  readonly verdicts: ReadonlyMap<number, Verdict & { readonly checked: TenantComparison }>;
}

/** Reads the rows under each foreign key that joins two sharded tables by id alone. */
export async function checkKeys(db: AdminConnection, proposal: Proposal, eachOf: EachOf): Promise<CheckedKeys> {
  const { model, tenant, choices, canCross } = proposal;
  const all = await db.transaction(() => foreignKeys(db, proposedMap(choices)));
  const local = all.filter(({ kind }) => kind === 'local');
  const compared = await eachOf('checking that related rows share a tenant', local, async (key) => {
    const sample = sampleOf(model.tables.get(labelOf(key.child)) ?? tenant.table);
    return { key, rule: ruleOf(key), ...(await compareTenants(db, key, all, tenant.keyType, sample)) };
  });
  const crossings = new Map<string, string[]>();
  const verdicts = compared.map(({ key, rule, isSample }) => {
    const alike = compared.filter((other) => other.rule === rule);
    const total = (field: 'rows' | 'differing'): number => alike.reduce((sum, one) => sum + one[field], 0);
    const [table, checked] = [labelOf(key.child), { rows: total('rows'), differing: total('differing'), isSample }];
    const verdict = judgeKey(choices.get(table), choices.get(labelOf(key.parent)), checked, canCross);
    if (verdict.isCrossing) crossings.set(table, [...(crossings.get(table) ?? []), key.name]);
    return [key.oid, { ...verdict, checked }] as const;
  });
  return { crossings, verdicts: new Map(verdicts) };
}

/** The same for the keys that several partitions each have, which are judged as one. */
function ruleOf({ child, parent }: ForeignKey): string {
  return JSON.stringify([labelOf(child), child.columns, labelOf(parent), parent.columns]);
}

export function describeKey(key: ForeignKey, choices: Choices, { verdicts }: CheckedKeys): PlannedKey {
  const { name, kind, child } = key;
  const [table, references] = [labelOf(child), labelOf(key.parent)];
  const verdict = verdicts.get(key.oid);
  const placeOf = (label: string): string => {
    const choice = choices.get(label);
    return isSharded(choice) ? 'sharded' : (choice?.kind ?? 'home');
  };
  const [from, to] = [placeOf(table), placeOf(references)];
  const byPlacement = from === to ? 'it may name another tenant' : `it leads from a ${from} table to a ${to} table`;
  const reason = verdict?.reason ?? (kind === 'crossing' ? byPlacement : undefined);
  return { table, name, columns: child.columns, references, kind, reason, checked: verdict?.checked };
}
