/** As in PostgreSQL, each is 1024 of the one before. */
export const BYTE_UNITS: readonly string[] = ['B', 'kB', 'MB', 'GB', 'TB'];

/** `rough` gives "2.0 GB" and "23 MB". `tenths` gives "2 GB" and "23.4 MB". */
export function formatBytes(bytes: number, precision: 'rough' | 'tenths' = 'rough'): string {
  const power = Math.min(BYTE_UNITS.length - 1, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  const value = bytes / 1024 ** power;
  const shown = precision === 'tenths' ? Number(value.toFixed(1)) : value.toFixed(power > 0 && value < 10 ? 1 : 0);
  return `${shown} ${BYTE_UNITS[power]}`;
}
