const onContainers = process.env.PGYARD_SANDBOX === 'containers';

export default {
  testEnvironment: 'node',
  testMatch: ['<rootDir>/packages/*/test/**/*.test.ts', '<rootDir>/integration/**/*.test.ts'],
  // These tests are about the engine itself, which `npm test` must not need.
  testPathIgnorePatterns: onContainers ? [] : ['<rootDir>/integration/containers/'],
  modulePathIgnorePatterns: ['<rootDir>/dist'],
  transform: {
    '\\.ts$': [
      '@swc/jest',
      { jsc: { parser: { syntax: 'typescript' }, target: 'es2022' }, module: { type: 'commonjs' } },
    ],
  },
  testTimeout: onContainers ? 120_000 : 60_000,
  maxWorkers: 2,
};
