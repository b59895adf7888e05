import { execFileSync } from 'node:child_process';
import { join } from 'node:path';

const ROOT = join(__dirname, '../..');
const ONE_WAY = 'pgyard/one-way-imports';

// The file, its code, and the rule that must object.
const CASES = [
  ['router/src/session/x.ts', `import '../cluster/nodes/lease';`, undefined],
  ['router/src/session/x.ts', `import './lease';`, undefined],
  ['router/src/session/x.ts', `import '@pgyard/shard-map/internal';`, undefined],
  ['router/src/index.ts', `export * from './pool/pool';`, undefined],
  ['router/src/executors/x.ts', `import './ddl/site';`, undefined],
  ['router/src/driver/x.ts', `export const types = client._types;`, undefined],
  ['router/src/session/x.ts', `import '../pool/router';`, ONE_WAY],
  ['router/src/session/x.ts', `import type { Router } from '../pool/router';`, ONE_WAY],
  ['router/src/session/x.ts', `export type Router = import('../pool/router').Router;`, ONE_WAY],
  ['router/src/session/x.ts', `export type { Router } from '../pool/router';`, ONE_WAY],
  ['router/src/session/x.ts', `export * from '../pool/router';`, ONE_WAY],
  ['router/src/session/x.ts', `await import('../pool/router');`, ONE_WAY],
  ['router/src/session/x.ts', `import router = require('../pool/router');`, ONE_WAY],
  ['router/src/session/x.ts', `import '../index';`, ONE_WAY],
  ['router/src/session/x.ts', `import '..';`, ONE_WAY],
  ['router/src/session/x.ts', `import '@pgyard/router';`, ONE_WAY],
  ['router/src/session/x.ts', `import '@pgyard/admin';`, ONE_WAY],
  ['router/src/session/x.ts', `import '../../../planner/src/sql/parse';`, ONE_WAY],
  ['router/src/cluster/nodes/x.ts', `import '../map/fence';`, ONE_WAY],
  ['router/src/executors/ddl/x.ts', `import '../run-plan';`, ONE_WAY],
  ['router/src/brand-new/x.ts', `import '../config/options';`, ONE_WAY],
  ['planner/src/sql/x.ts', `import '../bind/bind';`, ONE_WAY],
  ['admin/src/x.ts', `import './doctor/doctor';`, ONE_WAY],
  ['knex/src/one/x.ts', `import '../other/y';`, ONE_WAY],
  ['sandbox/src/x.cjs', `require('./local/sweep.cjs');`, ONE_WAY],
  ['brand-new/src/x.ts', `import '@pgyard/errors';`, ONE_WAY],
  ['planner/src/sql/x.ts', `import 'pg';`, 'no-restricted-imports'],
  ['planner/src/sql/x.ts', `import 'node:net';`, 'no-restricted-imports'],
  ['planner/src/sql/x.ts', `export const now = Date.now();`, 'no-restricted-globals'],
  ['router/src/pool/x.ts', `export const types = client._types;`, 'no-restricted-syntax'],
  ['router/src/pool/x.ts', `export const { protocol } = connection;`, 'no-restricted-syntax'],
];

// The project's own configuration, less the rules that need types, since these files do not exist.
const PROGRAM = `
  import { ESLint } from 'eslint';
  const eslint = new ESLint({
    overrideConfig: { languageOptions: { parserOptions: { project: false } } },
    ruleFilter: ({ ruleId }) => ruleId.startsWith('pgyard/') || ruleId.startsWith('no-restricted-'),
  });
  const found = [];
  for (const [file, code] of JSON.parse(process.argv[1])) {
    const [{ messages }] = await eslint.lintText(code, { filePath: 'packages/' + file });
    found.push([...new Set(messages.map(({ ruleId, message }) => ruleId ?? message))]);
  }
  console.log(JSON.stringify(found));`;

let found;
beforeAll(() => {
  const args = ['--input-type=module', '-e', PROGRAM, JSON.stringify(CASES)];
  found = JSON.parse(execFileSync(process.execPath, args, { cwd: ROOT, encoding: 'utf8' }));
});

test.each(CASES.map(([file, code, rule], index) => ({ file, code, rule, index, verb: rule ? 'refuses' : 'allows' })))(
  'the lint $verb `$code` in $file',
  ({ rule, index }) => {
    expect(found[index]).toEqual(rule ? [rule] : []);
  },
);
