import { findNodeAtLocation, parseTree, printParseErrorCode, visit, type Node, type ParseError } from 'jsonc-parser';

import { ConfigProblem, lineAt, type FieldPath } from './config-problem';

const MAX_DEPTH = 32;

const SYNTAX_FIXES: Readonly<Record<string, string>> = {
  CommaExpected: 'add a comma before this line, or before the next field on it.',
  ColonExpected: 'put a colon between the name and its value.',
  CloseBraceExpected: 'add the missing "}".',
  CloseBracketExpected: 'add the missing "]".',
  EndOfFileExpected: 'remove what follows the last "}", or a "}" too many.',
  UnexpectedEndOfString: 'close the string with a double quote.',
  UnexpectedEndOfComment: 'close the comment with "*/".',
  InvalidEscapeCharacter: 'write a backslash as "\\\\".',
  InvalidSymbol: 'put names and strings in straight double quotes, and start comments with "//".',
};

/** JSON with comments and trailing commas, which remembers where each field stood. */
export class JsonSource {
  readonly value: unknown;
  private readonly root: Node;

  constructor(private readonly text: string) {
    this.checkDepth();
    const errors: ParseError[] = [];
    const root = parseTree(text, errors, { allowTrailingComma: true, allowEmptyContent: true });
    const [error] = errors;
    if (error) {
      // The text itself is not quoted, because it may hold a password.
      const code = printParseErrorCode(error.error);
      const words = code.replace(/\B[A-Z]/g, ' $&').toLowerCase();
      const hint = SYNTAX_FIXES[code] ?? 'check the quotes, commas and brackets on this line.';
      throw new ConfigProblem(lineAt(text, error.offset), `this is not valid JSON: ${words}.`, hint);
    }
    if (!root) throw new ConfigProblem(1, 'the file is empty.', 'add "shards" (docs/configuration.md).');
    this.root = root;
    this.value = this.toValue(root);
  }

  /** The line of a field, or of the nearest thing around it that is there. */
  lineOf(path: FieldPath): number {
    const node = findNodeAtLocation(this.root, [...path]);
    return node ? lineAt(this.text, node.offset) : this.lineOf(path.slice(0, -1));
  }

  /** In the file's order. JavaScript objects put names such as "2" first. */
  namesAt(path: FieldPath): string[] {
    const properties = findNodeAtLocation(this.root, [...path])?.children ?? [];
    return properties.map((property) => String(property.children?.[0]?.value));
  }

  private checkDepth(): void {
    let depth = 0;
    const enter = (offset: number): void => {
      if (++depth <= MAX_DEPTH) return;
      const problem = `brackets nest more than ${MAX_DEPTH} deep.`;
      throw new ConfigProblem(lineAt(this.text, offset), problem, 'check that this is a pgyard config.');
    };
    const leave = (): void => void depth--;
    visit(this.text, { onObjectBegin: enter, onArrayBegin: enter, onObjectEnd: leave, onArrayEnd: leave });
  }

  private toValue(node: Node): unknown {
    const children = node.children ?? [];
    if (node.type === 'array') return children.map((child) => this.toValue(child));
    if (node.type === 'number' && !Number.isSafeInteger(node.value)) {
      const digits = this.text.slice(node.offset, node.offset + node.length);
      if (/^-?\d+$/.test(digits)) return BigInt(digits);
    }
    if (node.type !== 'object') return node.value;

    const object: Record<string, unknown> = {};
    for (const property of children) {
      const [nameNode, valueNode] = property.children as [Node, Node];
      const name = String(nameNode.value);
      const line = (): number => lineAt(this.text, property.offset);
      if (name === '__proto__') throw new ConfigProblem(line(), '"__proto__" cannot be a name.', 'choose another.');
      if (Object.hasOwn(object, name)) {
        throw new ConfigProblem(line(), `${JSON.stringify(name)} is given twice.`, 'remove or rename one of the two.');
      }
      object[name] = this.toValue(valueNode);
    }
    return object;
  }
}
