import { join } from 'node:path';
import ts from 'typescript';

let program;

/** The strings in a union that the planner's analyse/ or plan/ exports, or if it is one of objects, their kinds. */
export function declaredKinds(typeName: string): string[] {
  const options = { noResolve: true, noLib: true, types: [], strict: true };
  const sources = ['analyse', 'plan'].flatMap((folder) => ts.sys.readDirectory(join(__dirname, '../../src', folder)));
  program ??= ts.createProgram(sources, options);
  const checker = program.getTypeChecker();
  const exported = program.getSourceFiles().map((file) => checker.getSymbolAtLocation(file).exports.get(typeName));
  const { types } = checker.getDeclaredTypeOfSymbol(exported.find(Boolean));
  const kinds = types.map((type) => (type.isLiteral() ? type : checker.getTypeOfSymbol(type.getProperty('kind'))));
  return kinds.flatMap((kind) => (kind.isUnion() ? kind.types : [kind])).map(({ value }) => value);
}
