import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';
import oneWayImports from './scripts/lint/one-way-imports.cjs';

const NO_IO = 'The planner is a function of SQL, schema and map. Do this in the router, and pass the result in.';

export default defineConfig(
  { ignores: ['dist', 'coverage'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  { languageOptions: { globals: globals.node } },
  // CommonJS files have no other way to import.
  { files: ['**/*.cjs'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
  {
    files: ['packages/*/src/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { project: './tsconfig.json', tsconfigRootDir: import.meta.dirname } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-deprecated': 'error',
      '@typescript-eslint/switch-exhaustiveness-check': ['error', { considerDefaultExhaustiveForUnions: true }],
    },
  },
  {
    files: ['packages/*/src/**'],
    plugins: { pgyard: { rules: { 'one-way-imports': oneWayImports } } },
    rules: { 'pgyard/one-way-imports': 'error' },
  },
  {
    files: ['packages/planner/src/**'],
    rules: {
      'no-restricted-imports': [
        'error',
        {
          patterns: [
            { regex: '^(?!\\.|@pgyard/|(libpg-query|pgsql-deparser|lru-cache|node:crypto)$)', message: NO_IO },
          ],
        },
      ],
      'no-restricted-globals': [
        'error',
        ...['Date', 'fetch', 'performance', 'process', 'setImmediate', 'setInterval', 'setTimeout'].map((name) => ({
          name,
          message: NO_IO,
        })),
      ],
    },
  },
  {
    files: ['packages/router/src/**'],
    ignores: ['packages/router/src/driver/**'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector:
            ':matches(MemberExpression > .property, Property > .key, TSPropertySignature > .key)[name=/^(_|protocol$)/]',
          message: "Use pg's private members only in driver/, and list them in its check-driver.ts.",
        },
      ],
    },
  },
);
