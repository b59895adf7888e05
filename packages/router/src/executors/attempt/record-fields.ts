/** Reads a record as PostgreSQL prints it: `(1,,"a ""b""")`, where an empty field is NULL. */
export function recordFields(record: string): (string | null)[] {
  const fields: (string | null)[] = [];
  let field: string | null = null;
  let isQuoted = false;
  for (let at = 1; at < record.length - 1; at++) {
    const character = record.charAt(at);
    if (character === '\\' || (isQuoted && character === '"' && record[at + 1] === '"')) {
      field = (field ?? '') + record.charAt(++at);
    } else if (character === '"') [isQuoted, field] = [!isQuoted, field ?? ''];
    else if (isQuoted || character !== ',') field = (field ?? '') + character;
    else field = (fields.push(field), null);
  }
  return [...fields, field];
}
