import { ConfigProblem, lineAt } from './config-problem';

/** Decodes UTF-8 or UTF-16, with or without a byte-order mark. A legacy code page cannot be told, so it is refused. */
export function decodeText(bytes: Uint8Array): string {
  const encoding = encodingOf(bytes);
  const text = new TextDecoder(encoding).decode(bytes);
  const hint = 'save the file as UTF-8.';
  try {
    new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new ConfigProblem(lineAt(text, text.indexOf('\ufffd')), 'this text is neither UTF-8 nor UTF-16.', hint);
  }
  if (text.includes('\0')) throw new ConfigProblem(1, 'this text is neither UTF-8 nor UTF-16.', hint);
  return text.replace(/^\ufeff+/, '');
}

// JSON or SQL starts with an ASCII character, so in UTF-16 one of the first two bytes is zero.
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be';
  return 'utf-8';
}
