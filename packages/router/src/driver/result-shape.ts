import pg from 'pg';

/** pg's Result, with the parts that its types leave out. */
export interface ResultBuilder extends pg.QueryResult {
  _types: pg.CustomTypesConfig | undefined;
  _parsers: unknown[] | undefined;
  _prebuiltEmptyResultObject: object | null;
  addFields(fields: readonly pg.FieldDef[]): void;
  parseRow(row: readonly (string | null)[]): pg.QueryResultRow;
}

export const Result = pg.Result as unknown as new (rowMode?: string, types?: pg.CustomTypesConfig) => ResultBuilder;

interface Shape {
  readonly names: readonly string[];
  readonly emptyRow: object | null;
}

const [MAX_NAMES, MAX_SIMILAR] = [200, 32];
/** By the name of their last column. */
const shapes = new Map<string | undefined, readonly Shape[]>();

/** pg's `addFields`, but for the empty row that it makes anew each time, in a sixth of all that pg spends on a point read. */
export function addFields(result: ResultBuilder, fields: pg.FieldDef[]): void {
  const key = fields.at(-1)?.name;
  const similar = shapes.get(key) ?? [];
  const shape = similar.find(
    ({ names }) => names.length === fields.length && names.every((name, at) => name === fields[at]?.name),
  );
  if (!shape) {
    result.addFields(fields);
    if (shapes.size >= MAX_NAMES) shapes.clear();
    const made = { names: fields.map(({ name }) => name), emptyRow: result._prebuiltEmptyResultObject };
    shapes.set(key, [made, ...similar.slice(0, MAX_SIMILAR - 1)]);
    return;
  }
  const types = result._types ?? pg.types;
  const parsers: unknown[] = [];
  for (const field of fields) {
    // An equal string that has been a property's name before is a quicker one.
    field.name = shape.names[parsers.length] ?? field.name;
    parsers.push(types.getTypeParser(field.dataTypeID, (field.format || 'text') as 'text'));
  }
  result.fields = fields;
  if (parsers.length > 0) result._parsers = parsers;
  result._prebuiltEmptyResultObject = shape.emptyRow;
}

/** For a description that is kept: each result's is its caller's own to change. */
export function copyField(field: pg.FieldDef): pg.FieldDef {
  return Object.assign(Object.create(Object.getPrototypeOf(field) as object) as pg.FieldDef, field);
}
