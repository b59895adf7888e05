import type { SchemaModel, Table, Tenant } from './schema-model';
import { tenantNames, type Likeness } from './tenant-names';

/** A column without a foreign key, whose name and type are those of a tenant column. */
export interface NamedColumn {
  readonly table: Table;
  readonly column: string;
  readonly likeness: Likeness;
}

export interface SampledColumn extends NamedColumn {
  /** How many values were looked at, and how many of those the tenant table has. */
  readonly values: number;
  readonly found: number;
}

export function namedColumns(model: SchemaModel, tenant: Tenant): NamedColumn[] {
  const likenessOf = tenantNames(model, tenant);
  // A foreign key of one column says what that column holds, whatever its name.
  const isLinked = ({ label }: Table, name: string): boolean =>
    model.links.some(({ child, columns }) => child === label && columns.length === 1 && columns[0] === name);
  const others = [...model.tables.values()].filter((table) => table !== tenant.table && !table.obstacle);
  return others.flatMap((table) =>
    table.columns.flatMap(({ name, keyType }) => {
      const likeness = keyType === tenant.keyType ? likenessOf(name) : undefined;
      return likeness && !isLinked(table, name) ? [{ table, column: name, likeness }] : [];
    }),
  );
}

/** Without a foreign key the rows of deleted tenants stay behind, so an exact name needs only some values to match. */
export function holdsTenants({ likeness, values, found }: SampledColumn): boolean {
  return likeness === 'exact' ? found >= values / 5 : values > 0 && found >= values * 0.9;
}

export function describeSample({ values, found }: SampledColumn, tenant: Tenant): string {
  return values === 0
    ? 'it has no values to check'
    : `${found} of ${values} sampled values are in "${tenant.table.label}"`;
}
