// An ESLint rule. Since every import must point down one of the orders in layers.cjs, none can close a circle.
const { dirname, join, parse, relative, resolve, sep } = require('node:path');
const { entryPoints, folders, packages } = require('./layers.cjs');

const PACKAGES = join(__dirname, '..', '..', 'packages');
const SCOPE = '@pgyard/';
const TABLE = 'scripts/lint/layers.cjs';

function placeOf(file) {
  const [name, src, ...path] = relative(PACKAGES, dirname(file)).split(sep);
  return {
    name: src === 'src' ? name : undefined,
    path,
    isEntry: path.length === 0 && entryPoints.includes(parse(file).name),
  };
}

function packageProblem(from, to) {
  const order = Object.keys(packages);
  if (!packages[from]?.includes(to)) return `The package ${from} may not import ${to} (${TABLE}).`;
  return order.indexOf(to) < order.indexOf(from) ? undefined : `${to} must come before ${from} in ${TABLE}.`;
}

function folderProblem(from, to) {
  if (to.name !== from.name) return `Import another package by its name, as ${SCOPE}name.`;
  if (from.isEntry) return undefined;
  if (to.isEntry) return 'Import the module itself, and not the entry point of its own package.';
  let depth = 0;
  while (depth < from.path.length && from.path[depth] === to.path[depth]) depth++;
  const [own, other] = [from.path[depth] ?? '.', to.path[depth] ?? '.'];
  if (own === other) return undefined;
  const parent = [from.name, ...from.path.slice(0, depth)].join('/');
  const order = folders[parent]?.split(' ') ?? [];
  const unlisted = [own, other].find((folder) => !order.includes(folder));
  if (unlisted) return `Give "${unlisted}" a place among the folders of ${parent} in ${TABLE}.`;
  if (order.indexOf(other) < order.indexOf(own)) return undefined;
  return `In ${parent}, "${own}" may not import from "${other}", which is above it: ${order.join(' < ')}.`;
}

module.exports = {
  meta: { type: 'problem', schema: [] },
  create(context) {
    const from = placeOf(context.filename);
    const problemWith = (specifier) => {
      if (specifier.startsWith(SCOPE)) return packageProblem(from.name, specifier.split('/')[1]);
      if (!specifier.startsWith('.')) return undefined;
      // A bare `..` or `../` names that folder's index.
      const path = /(^|\/)\.{0,2}$/.test(specifier) ? `${specifier}/index` : specifier;
      return folderProblem(from, placeOf(resolve(dirname(context.filename), path)));
    };
    const check = (node) => {
      const message = typeof node?.value === 'string' && problemWith(node.value);
      if (message) context.report({ node, message });
    };
    return {
      'ImportDeclaration, ImportExpression, ExportAllDeclaration, ExportNamedDeclaration, TSImportType': (node) =>
        check(node.source),
      TSExternalModuleReference: (node) => check(node.expression),
      'CallExpression[callee.name="require"]': (node) => check(node.arguments[0]),
    };
  },
};
