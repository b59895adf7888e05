import { readFileSync, realpathSync } from 'node:fs';
import { join, sep } from 'node:path';

const COMMAND = sep + join('dist', 'cli', 'main.js');

/** Whether the script is the CLI of any copy of pgyard, which inherits NODE_OPTIONS but must reach each server itself. */
export function isOwnCommand(script: string | undefined): boolean {
  try {
    const file = realpathSync(script ?? '');
    if (!file.endsWith(COMMAND)) return false;
    const manifest = readFileSync(join(file.slice(0, -COMMAND.length), 'package.json'), 'utf8');
    return (JSON.parse(manifest) as { name?: unknown }).name === 'pgyard';
  } catch {
    return false;
  }
}
