import { readFileSync } from 'node:fs';
import MarkdownIt from 'markdown-it';

export interface Command {
  readonly kind: 'command';
  readonly line: number;
  readonly script: string;
  readonly outcome: 'succeeds' | 'fails' | 'keeps-running';
  /** What the page says that it prints. */
  shown?: string;
}

export type Step =
  Command | { readonly kind: 'file'; readonly line: number; readonly name: string; readonly text: string };

const FILE_NAME = /^(?:\/\/|--) ([\w./-]+)\n/;

/**
 * Every code block of a page is a step, or the output of one:
 * - `sh` is a command. After the language, `fails` or `keeps-running` says that it does not exit with 0.
 * - `text` is the output of the command before it.
 * - Any other block is a file, and a comment in its first line names it.
 */
export function readSteps(path: string): Step[] {
  const steps: Step[] = [];
  for (const { type, info, content, map } of new MarkdownIt().parse(readFileSync(path, 'utf8'), {})) {
    if (type !== 'fence' && type !== 'code_block') continue;
    const line = map![0] + 1;
    const [language, outcome = 'succeeds'] = info.trim().split(' ');
    const previous = steps.at(-1);
    const name = FILE_NAME.exec(content)?.[1];
    if (language === 'sh' && (outcome === 'succeeds' || outcome === 'fails' || outcome === 'keeps-running')) {
      steps.push({ kind: 'command', line, script: content, outcome });
    } else if (language === 'text' && previous?.kind === 'command' && previous.shown === undefined) {
      previous.shown = content;
    } else if (name !== undefined) {
      steps.push({ kind: 'file', line, name, text: content });
    } else {
      throw new Error(`${path}:${line}: this block is not a command, the output of one, or a named file.`);
    }
  }
  return steps;
}
