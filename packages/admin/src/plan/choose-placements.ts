import { formatBytes } from '../format-bytes';
import { isSharded, type Choice, type Choices } from './choice';
import { chooseSharded } from './choose-sharded';
import { describeSample, type SampledColumn } from './named-columns';
import type { SchemaModel, Table, Tenant } from './schema-model';
import { pointsByName } from './tenant-names';

const MAX_REFERENCE_BYTES = 256 * 1024 * 1024;
const MAX_REFERENCE_WRITES_PER_SECOND = 5;
const BOOKKEEPING =
  /(^|_)migrations?(_|$)|^(sequelizemeta|__efmigrationshistory|flyway_schema_history|databasechangelog(lock)?|alembic_version|goose_db_version|ar_internal_metadata)$/i;

export interface Evidence {
  readonly sampled: readonly SampledColumn[];
  /** Only a superuser can leave a foreign key to the routers. */
  readonly canCross: boolean;
}

/** A choice for every table: first the sharded ones, then the reference tables, then those that stay home. */
export function choosePlacements(model: SchemaModel, tenant: Tenant, evidence: Evidence): Choices {
  const choices = new Map<string, Choice>(chooseSharded(model, tenant, evidence.sampled));
  const staying = new Map<string, string>();
  if (!evidence.canCross) {
    for (const [label, reason] of betterAtHome(model, choices, tenant)) {
      choices.delete(label);
      staying.set(label, reason);
    }
  }
  // The loop also visits the reference tables that it adds.
  for (const label of choices.keys()) {
    const user = model.tables.get(label);
    const pointedTo = model.links.filter(({ child }) => child === label).map(({ parent }) => parent);
    const read = isSharded(choices.get(label)) ? (user?.reads ?? []) : [];
    for (const needed of [...pointedTo, ...read]) {
      const table = model.tables.get(needed);
      if (!table || table.obstacle || choices.has(needed)) continue;
      const isPointedTo = pointedTo.includes(needed);
      const use = isPointedTo ? `"${label}" points to it` : `a trigger, default or check of "${label}" reads it`;
      const drawback = drawbackOfCopies(table, model, choices);
      // A copy is then the only way to keep those writes working.
      const isForced = !isPointedTo || !evidence.canCross || table.hasRowSecurity || user?.hasRowSecurity;
      if (drawback && !isForced) staying.set(needed, `${use}, but ${drawback}`);
      else {
        const size = drawback ? `only a copy allows that, although ${drawback}` : 'it is small and seldom written';
        choices.set(needed, { kind: 'reference', reason: `${use}, and ${size}` });
      }
    }
  }
  for (const table of model.tables.values()) {
    if (choices.has(table.label)) continue;
    const reason = table.obstacle ?? staying.get(table.label) ?? whyUnrelated(table, model, choices, tenant, evidence);
    choices.set(table.label, { kind: 'home', reason });
  }
  return choices;
}

function drawbackOfCopies(
  { label, bytes, writesPerSecond }: Table,
  { tables }: SchemaModel,
  choices: Choices,
): string | undefined {
  // That trigger can write a home table, and not one copy of many.
  const writer = [...tables.values()].find((other) => other.writes.includes(label) && !choices.has(other.label));
  if (writer) return `a trigger of "${writer.label}" writes it`;
  if (bytes > MAX_REFERENCE_BYTES) return `it is large (${formatBytes(bytes)})`;
  if (writesPerSecond <= MAX_REFERENCE_WRITES_PER_SECOND) return undefined;
  return `it is written often (${Math.round(writesPerSecond)} rows a second)`;
}

/** Sharded tables that have a foreign key with a table that cannot leave home, and none with another sharded one. */
function betterAtHome({ tables, links }: SchemaModel, choices: Choices, tenant: Tenant): [string, string][] {
  return [...choices.keys()].flatMap((label): [string, string][] => {
    const others = links.flatMap(({ child, parent }) => (child === label ? [parent] : parent === label ? [child] : []));
    const stuck = others.find((other) => tables.get(other)?.obstacle);
    const isTied = label === tenant.table.label || others.some((other) => other !== label && choices.has(other));
    if (stuck === undefined || isTied) return [];
    return [[label, `its foreign key with "${stuck}" would cross shards, which needs a superuser`]];
  });
}

function whyUnrelated(table: Table, model: SchemaModel, choices: Choices, tenant: Tenant, evidence: Evidence): string {
  const link = model.links.find(({ child, parent }) => child === table.label && isSharded(choices.get(parent)));
  if (link && !link.canPlace)
    return `its foreign key "${link.name}" cannot place it, since it is NOT VALID, has a generated column, or covers only part of a table`;
  if (link) return `tenants share its rows, although it points to "${link.parent}"`;
  const sample = evidence.sampled.find((column) => column.table === table);
  if (sample) return `"${sample.column}" is named like a tenant column, but ${describeSample(sample, tenant)}`;
  if (BOOKKEEPING.test(table.name)) return 'it records migrations';
  for (const [label, choice] of choices) {
    const other = isSharded(choice) && model.tables.get(label);
    const column = other && table.columns.find(({ name }) => pointsByName(name, other));
    if (column) return `"${column.name}" may point to "${label}", but only a foreign key could place it by that`;
  }
  return 'it belongs to no tenant, and no sharded table needs it';
}
