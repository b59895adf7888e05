// Checks the README, CONTRIBUTING.md and docs/ against the built package: examples, configs, links and error codes.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';

import { parseConfig } from '../../dist/admin/index.js';
import { undocumentedNames } from './codes.mjs';
import { checkExamples, EXTENSIONS } from './examples.mjs';
import { checkLink, linksFromSource, relativeLinks } from './links.mjs';
import { readPage } from './page.mjs';

const CONFIG_LANGUAGES = ['json', 'jsonc'];
const UNCHECKED_LANGUAGES = ['sh', 'sql', 'text', 'yaml', 'mermaid'];
const LANGUAGES = [...Object.keys(EXTENSIONS), ...CONFIG_LANGUAGES, ...UNCHECKED_LANGUAGES];
/** The variables that example configs name. */
const ENVIRONMENT = { B_PASSWORD: 'secret' };
/** Its blocks are files that import each other, and integration/docs/tutorial.test.ts runs them. */
const TUTORIAL = join('docs', 'tutorial.md');

function checkConfig({ path, text }) {
  try {
    parseConfig(text, path, ENVIRONMENT);
    return [];
  } catch (error) {
    if (error.code !== 'PGYARD_CONFIG_INVALID') throw error;
    return [error.message];
  }
}

process.chdir(join(import.meta.dirname, '..', '..'));
const docs = readdirSync('docs', { recursive: true }).filter((name) => name.endsWith('.md'));
const pages = ['README.md', 'CONTRIBUTING.md', ...docs.map((name) => join('docs', name))].map(readPage);
const blocks = pages.filter(({ path }) => path !== TUTORIAL).flatMap((page) => page.blocks);
const blocksIn = (languages) => blocks.filter(({ language }) => languages.includes(language));
const examples = blocksIn(Object.keys(EXTENSIONS));
const configs = blocksIn(CONFIG_LANGUAGES);
const links = [...pages.flatMap(relativeLinks), ...linksFromSource()];

const problems = [
  ...blocks
    .filter(({ language }) => !LANGUAGES.includes(language))
    .map(({ path, line }) => `${path}:${line}: fence this block as one of ${LANGUAGES.join(', ')}.`),
  ...(await checkExamples(examples)),
  ...configs.flatMap(checkConfig),
  ...links.flatMap(checkLink),
  ...undocumentedNames(pages),
];

for (const problem of problems) console.error(problem);
console.log(
  `Checked ${examples.length} examples, ${configs.length} configs and ${links.length} links for ${pages.length} pages, ` +
    `and not ${blocksIn(UNCHECKED_LANGUAGES).length} blocks in other languages. Problems: ${problems.length}.`,
);
process.exitCode = problems.length > 0 ? 1 : 0;
