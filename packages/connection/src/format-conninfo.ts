/** A libpq connection string. `quoting` only changes how it looks: libpq reads both forms alike. */
export function formatConninfo(keywords: Iterable<readonly [string, string]>, quoting: 'always' | 'as-needed'): string {
  const quote = (value: string): string =>
    quoting === 'as-needed' && /^[^\s'\\]+$/.test(value) ? value : `'${value.replace(/['\\]/g, '\\$&')}'`;
  return Array.from(keywords, ([name, value]) => `${name}=${quote(value)}`).join(' ');
}
