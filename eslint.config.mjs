import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

// What each package may import from the others: imports point one way.
const layers = {
  errors: [],
  'shard-map': ['errors'],
  'replica-health': ['errors'],
  sandbox: ['errors'],
  router: ['errors', 'shard-map', 'replica-health'],
  knex: ['errors', 'router'],
  telemetry: ['errors', 'router'],
  admin: ['errors', 'shard-map', 'replica-health', 'router'],
  rebalancer: ['errors', 'shard-map', 'admin'],
  cli: ['errors', 'admin', 'rebalancer', 'shard-map', 'replica-health', 'router', 'sandbox'],
};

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
      '@typescript-eslint/switch-exhaustiveness-check': ['error', { considerDefaultExhaustiveForUnions: true }],
    },
  },
  Object.entries(layers).map(([name, allowed]) => ({
    files: [`packages/${name}/src/**/*.ts`],
    rules: {
      'no-restricted-imports': [
        'error',
        { patterns: [{ group: ['@pgyard/*', ...allowed.map((other) => `!@pgyard/${other}`)] }] },
      ],
    },
  })),
);
