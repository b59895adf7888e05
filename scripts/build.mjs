// Compiles each packages/<name>/src to dist/<name>, as CommonJS with declarations, unless nothing has changed.
// Imports between packages become relative, so every entry point shares one copy of each class.
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, relative, sep } from 'node:path';

const root = join(import.meta.dirname, '..');
const packages = join(root, 'packages');
const dist = join(root, 'dist');
const hashFile = join(dist, '.inputs-hash');
const SCOPE = '@pgyard/';
const SHEBANG = '#!/usr/bin/env node\n';

const sources = readdirSync(packages)
  .map((name) => join(packages, name, 'src'))
  .filter((directory) => existsSync(directory))
  .flatMap((directory) => readdirSync(directory, { recursive: true, withFileTypes: true }))
  .filter((entry) => entry.isFile() && !entry.name.startsWith('.'))
  .map((entry) => join(entry.parentPath, entry.name))
  .sort();

function hashOfInputs() {
  const settings = [
    ...['package.json', 'package-lock.json', 'tsconfig.base.json'].map((name) => join(root, name)),
    ...readdirSync(packages).map((name) => join(packages, name, 'package.json')),
  ];
  const hash = createHash('sha256');
  for (const file of [import.meta.filename, ...settings.filter((path) => existsSync(path)), ...sources]) {
    hash.update(`${relative(root, file)}\0`).update(readFileSync(file));
  }
  return hash.digest('hex');
}

function placeInDist(file) {
  const [name, , ...rest] = relative(packages, file).split(sep);
  return join(dist, name, ...rest);
}

/** The source file that a workspace's package.json gives for `@pgyard/name` or `@pgyard/name/entry`. */
function entryPoint(specifier) {
  const [name, ...subpath] = specifier.slice(SCOPE.length).split('/');
  const manifest = join(packages, name, 'package.json');
  if (!existsSync(manifest)) return undefined;
  const { main, exports = { '.': main } } = JSON.parse(readFileSync(manifest, 'utf8'));
  const file = exports[['.', ...subpath].join('/')];
  return file && join(packages, name, file);
}

function withRelativeImports(ts, file, text) {
  const imports = ts.preProcessFile(text, true, true).importedFiles;
  return imports
    .filter(({ fileName }) => fileName.startsWith(SCOPE))
    .sort((left, right) => right.pos - left.pos)
    .reduce((result, { fileName, pos }) => {
      const entry = entryPoint(fileName);
      if (!entry) throw new Error(`${relative(root, file)} imports ${fileName}, which is no entry point of a package.`);
      const path = relative(dirname(file), placeInDist(entry).replace(/\.ts$/, '.js')).replaceAll(sep, '/');
      return result.slice(0, pos) + result.slice(pos).replace(fileName, path.startsWith('.') ? path : `./${path}`);
    }, text);
}

/** Returns the contents of dist by path. Checking types is left to `npm run typecheck`. */
async function compile() {
  const { default: ts } = await import('typescript');
  const { config } = ts.readConfigFile(join(root, 'tsconfig.base.json'), ts.sys.readFile);
  const { options } = ts.convertCompilerOptionsFromJson(config.compilerOptions, root);
  const program = ts.createProgram(
    sources.filter((file) => file.endsWith('.ts')),
    { ...options, typeRoots: [join(root, 'node_modules', '@types')], declaration: true, noCheck: true },
  );
  const output = new Map(
    sources.filter((file) => !file.endsWith('.ts')).map((file) => [placeInDist(file), readFileSync(file)]),
  );
  const { diagnostics } = program.emit(undefined, (file, text) => {
    output.set(placeInDist(file), withRelativeImports(ts, placeInDist(file), text));
  });
  // TypeScript re-exports through getters, which V8 does not inline. Each statement calls into these many times.
  for (const file of [join(dist, 'planner', 'index.js'), join(dist, 'shard-map', 'internal.js')])
    output.set(file, `${output.get(file)}module.exports = { ...exports };\n`);
  const errors = [...program.getSyntacticDiagnostics(), ...diagnostics];
  if (errors.length > 0) throw new Error(ts.formatDiagnostics(errors, ts.createCompilerHost(options)));
  return output;
}

const hash = hashOfInputs();
if (!existsSync(hashFile) || readFileSync(hashFile, 'utf8') !== hash) {
  console.error('Building...');
  const output = await compile();
  const bins = Object.values(JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')).bin);
  rmSync(dist, { recursive: true, force: true });
  for (const [file, content] of output) {
    const isBin = bins.some((bin) => join(root, bin) === file);
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, isBin && !content.startsWith('#!') ? SHEBANG + content : content, {
      mode: isBin ? 0o755 : 0o644,
    });
  }
  writeFileSync(hashFile, hash);
}
