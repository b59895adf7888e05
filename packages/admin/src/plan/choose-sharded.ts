import type { ShardedChoice } from './choice';
import { describeSample, holdsTenants, type SampledColumn } from './named-columns';
import { columnOf, type Link, type SchemaModel, type Tenant } from './schema-model';
import { tenantNames, wordsOf } from './tenant-names';

/** The ways in which a table can belong to a tenant, best first. */
const TIES = ['key', 'named key', 'nullable key', 'owning parent', 'parent', 'loose key', 'loose parent'] as const;
/** As in `current_team_id`: the row has picked a tenant, and does not belong to it. */
const PICKING_WORDS = ['current', 'default', 'last', 'active', 'selected', 'preferred', 'favorite', 'favourite'];
const NAME_MERITS = { exact: 8, close: 4, none: 0 } as const;
const MAX_PARENT_LEVELS = 64;

interface Candidate {
  readonly table: string;
  readonly tie: (typeof TIES)[number];
  /** Decides within a table, among ties of one kind. Higher is better. */
  readonly merit: number;
  readonly choice: ShardedChoice;
}

/** The tenant table and all that belongs to it, by label. Each table comes after the one that it was reached from. */
export function chooseSharded(
  model: SchemaModel,
  tenant: Tenant,
  sampled: readonly SampledColumn[],
): Map<string, ShardedChoice> {
  return new Search(model, tenant).run(sampled.filter(holdsTenants));
}

class Search {
  private readonly placed = new Map<string, ShardedChoice>();
  private readonly likenessOf: ReturnType<typeof tenantNames>;
  /** The tables that each tenant must have a row of, such as its owner. */
  private readonly above: Set<string>;

  constructor(
    private readonly model: SchemaModel,
    private readonly tenant: Tenant,
  ) {
    this.likenessOf = tenantNames(model, tenant);
    this.above = new Set([tenant.table.label]);
    for (const label of this.above)
      for (const link of model.links) if (link.child === label && !link.isNullable) this.above.add(link.parent);
  }

  run(named: readonly SampledColumn[]): Map<string, ShardedChoice> {
    const { table, key } = this.tenant;
    let open = named.map((column) => this.byName(column));
    const place = (label: string, choice: ShardedChoice): void => {
      this.placed.set(label, choice);
      open.push(...this.model.links.filter(({ parent }) => parent === label).flatMap((link) => this.by(link, choice)));
    };
    const mayLackTenant = columnOf(table, key)?.isNullable === true;
    place(table.label, { kind: 'key', key, mayLackTenant, reason: 'each of its rows is a tenant' });
    // A weaker tie waits until all stronger ones are followed, since those may lead to the same table.
    for (;;) {
      open = open.filter((candidate) => !this.placed.has(candidate.table) && !this.isShared(candidate));
      const tie = TIES.find((kind) => open.some((candidate) => candidate.tie === kind));
      if (!tie) return this.placed;
      const best = open.filter((candidate) => candidate.tie === tie).sort((a, b) => b.merit - a.merit);
      for (const candidate of best) if (!this.placed.has(candidate.table)) place(candidate.table, candidate.choice);
    }
  }

  private byName(sample: SampledColumn): Candidate {
    const { table, column: key } = sample;
    const mayLackTenant = columnOf(table, key)?.isNullable === true;
    const reason = `"${key}" is named like a tenant column, and ${describeSample(sample, this.tenant)}`;
    return {
      table: table.label,
      tie: mayLackTenant ? 'nullable key' : 'named key',
      merit: NAME_MERITS[sample.likeness],
      choice: { kind: 'key', key, mayLackTenant, reason },
    };
  }

  private by(link: Link, above: ShardedChoice): Candidate[] {
    const child = this.model.tables.get(link.child);
    if (!child || child.obstacle) return [];
    const column = above.kind === 'key' && columnOf(child, link.columns[link.parentColumns.indexOf(above.key)]);
    const cascades = link.onDelete === 'cascade';
    if (column && column.keyType === this.tenant.keyType) {
      const { name: key, isNullable: mayLackTenant } = column;
      const likeness = this.likenessOf(key);
      const tie = !mayLackTenant ? 'key' : likeness ? 'nullable key' : 'loose key';
      const isDirect = link.parent === this.tenant.table.label;
      const merit = NAME_MERITS[likeness ?? 'none'] + 2 * Number(cascades) + Number(isDirect);
      const reason = `"${key}" holds its tenant, by the foreign key "${link.name}" to "${link.parent}"`;
      const place = child.columns.indexOf(column) / child.columns.length;
      return [
        { table: link.child, tie, merit: merit - place, choice: { kind: 'key', key, mayLackTenant, link, reason } },
      ];
    }
    if (!link.canPlace || this.levelOf(link.parent) >= MAX_PARENT_LEVELS) return [];
    const mayLackTenant = link.isNullable || above.mayLackTenant;
    const tie = link.isNullable ? 'loose parent' : cascades ? 'owning parent' : 'parent';
    const isAmbiguous = this.model.links.some(
      (other) => other !== link && other.child === link.child && other.parent === link.parent,
    );
    const reason = `each row belongs to a row of "${link.parent}", by the foreign key "${link.name}"`;
    const place = child.columns.findIndex(({ name }) => link.columns.includes(name)) / child.columns.length;
    const via = isAmbiguous ? link.name : undefined;
    const choice = { kind: 'parent', parent: link.parent, via, mayLackTenant, link, reason } as const;
    return [{ table: link.child, tie, merit: 2 * Number(!mayLackTenant) + Number(cascades) - place, choice }];
  }

  /** Tenants use the table's rows rather than own them, as with users who have a current team or an avatar. */
  private isShared({ table, tie, choice }: Candidate): boolean {
    if (!choice.mayLackTenant) return false;
    if (tie !== 'nullable key' && this.above.has(table)) return true;
    if (!tie.startsWith('loose') || choice.link?.onDelete === 'cascade') return false;
    const users = this.model.links.filter(({ child, parent }) => parent === table && this.placed.has(child));
    if (choice.kind === 'parent') return users.some(({ child }) => child !== choice.parent);
    return users.length > 0 && wordsOf(choice.key).some((word) => PICKING_WORDS.includes(word));
  }

  private levelOf(label: string): number {
    const choice = this.placed.get(label);
    return choice?.kind === 'parent' ? 1 + this.levelOf(choice.parent) : 0;
  }
}
