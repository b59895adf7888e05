/** A function in schema `pgyard`. Routers of earlier releases call these too, so a signature never changes. */
export interface SupportFunction {
  readonly name: string;
  readonly parameters: string;
  /** Its result type, language and settings. */
  readonly attributes: string;
  /** `definer`: any role may call it, and it has its owner's rights. `invoker`: any role, with its own. */
  readonly access: 'definer' | 'invoker' | 'private';
  readonly body: string;
}

/** The tables and functions of one feature. Running `tables` again changes nothing. */
export interface SupportPart {
  readonly tables?: string;
  readonly functions: readonly SupportFunction[];
}

/** Under this search_path, no object of the caller's can shadow a built-in one. */
export const OWN_PATH = 'SET search_path = pg_catalog, pg_temp';

/** Unlike IF NOT EXISTS, it takes no lock on a table that has the column already. */
export function unlessColumn(table: string, column: string, statements: string): string {
  return `DO $$ BEGIN
    IF NOT EXISTS (SELECT FROM pg_catalog.pg_attribute WHERE attrelid = '${table}'::regclass AND attname = '${column}')
    THEN ${statements}; END IF;
  END $$`;
}
