/** A value of `synchronous_standby_names`: a commit waits for `count` of the standbys named. */
export interface SyncRule {
  readonly method: 'ANY' | 'FIRST';
  readonly count: number;
  readonly names: readonly string[];
}

const TOKEN = /"(?:[^"]|"")*"|[(),]|[^\s(),"]+/g;

/** The server has checked the syntax. */
export function parseSyncRule(text: string): SyncRule {
  const tokens = [...(text.match(TOKEN) ?? [])];
  const open = tokens.indexOf('(');
  const names = tokens
    .slice(open + 1)
    .filter((token) => token !== ',' && token !== ')')
    .map((token) => (token.startsWith('"') ? token.slice(1, -1).replaceAll('""', '"') : token));
  if (open < 0) return { method: 'FIRST', count: Math.min(1, names.length), names };
  return { method: tokens[0]?.toUpperCase() === 'ANY' ? 'ANY' : 'FIRST', count: Number(tokens[open - 1]), names };
}

export function formatSyncRule({ method, count, names }: SyncRule): string {
  const quoted = names.map((name) => (name === '*' ? name : `"${name.replaceAll('"', '""')}"`));
  return count === 0 ? '' : `${method} ${count} (${quoted.join(', ')})`;
}

export function takesAnyone({ names }: SyncRule): boolean {
  return names.includes('*');
}

export function sameName(one: string, other: string | undefined): boolean {
  return one.toLowerCase() === other?.toLowerCase();
}

export function lists(rule: SyncRule, name: string | undefined): boolean {
  return takesAnyone(rule) || rule.names.some((listed) => sameName(listed, name));
}

export function withNames(rule: SyncRule, more: readonly string[]): SyncRule {
  return more.reduce((grown, name) => (lists(grown, name) ? grown : { ...grown, names: [...grown.names, name] }), rule);
}
