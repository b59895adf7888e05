export type FieldPath = readonly (string | number)[];

/** What is wrong in a config, before the file's name is attached. `where` is a field, or a line. */
export class ConfigProblem extends Error {
  constructor(
    readonly where: FieldPath | number,
    message: string,
    readonly hint: string,
  ) {
    super(message);
  }
}

export function fieldName(path: FieldPath): string {
  const step = (part: string | number): string =>
    typeof part === 'string' && /^[\w$-]+$/.test(part) ? `.${part}` : `[${JSON.stringify(part)}]`;
  return path.map(step).join('').replace(/^\./, '');
}

export function lineAt(text: string, offset: number): number {
  return text.slice(0, offset).split(/\r\n|\r|\n/).length;
}
