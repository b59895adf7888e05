import type { QualifiedName } from '../sql/names';
import type { NamedObjects } from './named-objects';
import type { Relation, Routine, Schema } from './schema';

export class SchemaSnapshot implements Schema {
  constructor(
    private readonly objects: ReadonlyMap<string, NamedObjects>,
    private readonly searchPath: readonly string[],
  ) {}

  relation({ schema, name }: QualifiedName): Relation | undefined {
    const candidates = this.relations({ schema, name });
    if (schema !== undefined) return candidates[0];
    for (const entry of this.searchPath) {
      const found = candidates.find((relation) => relation.schema === entry);
      if (found) return found;
    }
    return undefined;
  }

  /** Every relation that the name could mean, under any search_path. */
  relations({ schema, name }: QualifiedName): readonly Relation[] {
    return within(schema, this.objects.get(name)?.relations);
  }

  routines({ schema, name }: QualifiedName): readonly Routine[] {
    return within(schema, this.objects.get(name)?.routines);
  }

  operators({ name }: QualifiedName): readonly Routine[] {
    return this.objects.get(name)?.operators ?? [];
  }
}

function within<T extends { schema: string }>(schema: string | undefined, objects: readonly T[] = []): readonly T[] {
  if (schema === undefined) return objects;
  return objects.filter((object) =>
    schema === 'pg_temp' ? object.schema.startsWith('pg_temp_') : object.schema === schema,
  );
}
