import type pg from 'pg';

/** The rest of a query config, as pg reads it. */
export interface QueryOptions {
  readonly name?: string | undefined;
  readonly rowMode?: 'array' | undefined;
  readonly types?: pg.CustomTypesConfig | undefined;
  readonly binary?: boolean | undefined;
  readonly queryMode?: 'extended' | undefined;
  readonly rows?: number | undefined;
  readonly portal?: string | undefined;
}

/** For a statement that is sent in other words than those which its name stands for. */
export function unnamed(options: QueryOptions | undefined): QueryOptions | undefined {
  return options?.name ? { ...options, name: undefined } : options;
}

/** pg also reads `types` as a list of the parameters' types, if it is one. */
export function onlyShapesRows({ name, queryMode, rows, portal, binary, types }: QueryOptions): boolean {
  return !name && !queryMode && !rows && !portal && !binary && !(types && 'length' in types);
}
