import type { PlannedTable, PlanReport } from './report';

const WIDTH = 110;

/** The plan as a pgyard.json. `primary` is the database's URL, or a variable that holds it. */
export function configText(report: PlanReport, primary: string, replicas: readonly string[] = []): string {
  const { tenant, shard, tables, routersOnly, warnings } = report;
  const section = (title: string, kinds: readonly PlannedTable['placed'][]): string[] => {
    const listed = tables.filter(({ placed }) => kinds.includes(placed));
    return listed.length === 0 ? [] : ['', `    // ${title}`, '', ...listed.flatMap((one) => entryLines(one, report))];
  };
  return [
    ...comment('', `Written by "pgyard plan" for the tenants in "${tenant.table}". Read it, then run "pgyard init".`),
    ...warnings.flatMap((warning) => comment('', `Warning: ${warning}`)),
    '{',
    `  "home": ${json(shard)},`,
    '  "shards": {',
    '    // The database as it is today. Bring in others with "pgyard shard add", and then list them here.',
    `    ${json(shard)}: ${fieldsText({ primary, ...(replicas.length > 0 && { replicas }) })},`,
    '  },',
    ...comment('  ', routersOnly.reason),
    ...(routersOnly.kinds.length > 0 ? [`  "routersOnly": ${json(routersOnly.kinds)},`] : []),
    '  "tables": {',
    ...section('SHARDED: the rows of one tenant are on one shard.', ['key', 'parent']).slice(1),
    ...section('COPIED to every shard. A write to one of these changes all shards.', ['reference']),
    ...section('NOT LISTED, so they stay on the home shard.', ['home']),
    '  },',
    '}',
    '',
  ].join('\n');
}

function entryLines({ table, config, reason }: PlannedTable, { foreignKeys }: PlanReport): string[] {
  const indent = '    ';
  if (!config) return comment(indent, `${table}: ${reason}.`);
  const keys = foreignKeys.filter((key) => key.table === table && key.reason !== undefined);
  const notes = keys.map(({ kind, columns, references, reason: why }) => {
    const verdict = kind === 'crossing' ? 'crosses shards' : 'stays within a tenant';
    return `(${columns.join(', ')}) -> "${references}" ${verdict}: ${why}.`;
  });
  const sentence = `${reason.replace(/^[a-z]/, (letter) => letter.toUpperCase())}.`;
  const nulls = config.nulls ? ' Rows where it is NULL stay on the home shard.' : '';
  return [
    ...[sentence + nulls, ...new Set(notes)].flatMap((text) => comment(indent, text)),
    `${indent}${json(table)}: ${fieldsText(config)},`,
  ];
}

function fieldsText(fields: object): string {
  const valueText = (value: unknown): string =>
    Array.isArray(value) ? `[${value.map(json).join(', ')}]` : json(value);
  const parts = Object.entries(fields).map(([name, value]) => `${json(name)}: ${valueText(value)}`);
  return `{ ${parts.join(', ')} }`;
}

function comment(indent: string, text: string): string[] {
  const lines: string[] = [];
  for (const word of visible(text).split(' ')) {
    const last = lines.at(-1);
    if (last !== undefined && last.length + word.length < WIDTH) lines[lines.length - 1] = `${last} ${word}`;
    else lines.push(`${indent}// ${last === undefined ? '' : '  '}${word}`);
  }
  return lines;
}

function json(value: unknown): string {
  return visible(JSON.stringify(value));
}

// A line break in a name would end a comment, and a mark of direction would hide text from the reader.
function visible(text: string): string {
  const escape = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return text.replace(/[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu, escape);
}
