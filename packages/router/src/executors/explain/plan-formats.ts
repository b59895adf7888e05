/** A value in EXPLAIN's JSON. */
export type PlanValue = string | number | boolean | PlanValue[] | PlanNode;

export interface PlanNode {
  [property: string]: PlanValue;
}

export const ESTIMATES = ['Startup Cost', 'Total Cost', 'Plan Rows', 'Plan Width'];
export const MEASURES = ['Actual Startup Time', 'Actual Total Time', 'Actual Rows', 'Actual Loops'];

/** Those that the first line of a node shows. */
const HEADLINE = new Set([
  ...['Node Type', 'Custom Plan Provider', 'Parent Relationship', 'Parallel Aware', 'Async Capable', 'Plans'],
  ...ESTIMATES,
  ...MEASURES,
]);

const COSTS = /\(cost=([\d.]+)\.\.([\d.]+) rows=(\d+) width=(\d+)\)(?: \(actual [^()]*\))?$/;
const ACTUAL = /\(actual (?:time=([\d.]+)\.\.([\d.]+) )?rows=([\d.]+) loops=(\d+)\)$/;

/** The figures of the top node of a server's plan in the text format. To ask for JSON too would run it once more. */
export function figuresOf(lines: readonly string[]): PlanNode {
  // A quoted name with a line break puts them on a later line.
  const headline = lines.find((line) => COSTS.test(line) || ACTUAL.test(line)) ?? '';
  const read = (pattern: RegExp, names: readonly string[]): [string, number][] =>
    (pattern.exec(headline)?.slice(1) ?? []).flatMap((figure, index): [string, number][] =>
      figure ? [[names[index] ?? '', Number(figure)]] : [],
    );
  return Object.fromEntries([...read(COSTS, ESTIMATES), ...read(ACTUAL, MEASURES)]);
}

/** One of our own nodes in the text format, above the lines of each of its children. */
export function textLines(node: PlanNode, children: readonly (readonly string[])[]): string[] {
  const number = (name: string, digits = 0): string => Number(node[name]).toFixed(digits);
  const costs = `  (cost=${number('Startup Cost', 2)}..${number('Total Cost', 2)} rows=${number('Plan Rows')} width=${number('Plan Width')})`;
  const time =
    'Actual Total Time' in node ? `time=${number('Actual Startup Time', 3)}..${number('Actual Total Time', 3)} ` : '';
  const actual = `${'Total Cost' in node ? '' : ' '} (actual ${time}rows=${number('Actual Rows')} loops=1)`;
  return [
    `Custom Scan (${scalar(node['Custom Plan Provider'])})${'Total Cost' in node ? costs : ''}${'Actual Rows' in node ? actual : ''}`,
    ...Object.entries(node).flatMap(([name, value]) =>
      HEADLINE.has(name) ? [] : `  ${name}: ${scalar(value).replace(/\s+/g, ' ')}`,
    ),
    ...children.flatMap((lines) => lines.map((line, index) => (index === 0 ? `  ->  ${line}` : `      ${line}`))),
  ];
}

export function toYaml(value: PlanValue, indent = ''): string {
  if (typeof value !== 'object') return JSON.stringify(value);
  const inner = `${indent}  `;
  const lines = Array.isArray(value)
    ? value.map((item) => `- ${toYaml(item, inner)}`)
    : Object.entries(value).map(
        ([name, item]) => `${name}: ${typeof item === 'object' ? `\n${inner}` : ''}${toYaml(item, inner)}`,
      );
  return lines.join(`\n${indent}`) || JSON.stringify(value);
}

export function toXml(query: PlanNode): string {
  return `<explain xmlns="http://www.postgresql.org/2009/explain">\n${element('Query', query, '  ')}\n</explain>`;
}

function element(name: string, value: PlanValue, indent: string): string {
  const tag = name.replace(/[^\w.-]/g, '-');
  if (typeof value !== 'object') {
    const text = String(value).replaceAll('&', '&amp;').replaceAll('<', '&lt;').replaceAll('>', '&gt;');
    return `${indent}<${tag}>${text}</${tag}>`;
  }
  // A list of nodes, such as Plans, names its items in the singular.
  const itemName = (item: PlanValue): string => (typeof item === 'object' ? name.replace(/s$/, '') : 'Item');
  const entries = Array.isArray(value) ? value.map((item) => [itemName(item), item] as const) : Object.entries(value);
  const inner = entries.map(([key, item]) => element(key, item, `${indent}  `));
  return [`${indent}<${tag}>`, ...inner, `${indent}</${tag}>`].join('\n');
}

function scalar(value: PlanValue | undefined): string {
  return typeof value === 'object' ? JSON.stringify(value) : String(value);
}
