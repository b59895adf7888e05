name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  local:
    name: Node ${{ matrix.node }}, embedded PostgreSQL
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        node: [20, 22, 24]
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # integration/release/release.test.ts builds an earlier commit.
      - uses: actions/setup-node@v4
        with:
          node-version: ${{ matrix.node }}
          cache: npm
      - run: sudo bash .ci/apt-install pgbouncer
      - run: npm run setup
      - run: npm run lint
      - run: npm run typecheck
      - run: npm run test:docs
      - run: npm test
      - run: npm run test:slow
      - run: npm run test:package

  tools:
    name: The dashboard in Chromium, and the alert rules
    runs-on: ubuntu-24.04
    # Debian, for the packages that .ci/run uses. Ubuntu's Chromium is a snap.
    container:
      image: node:22-bookworm
      options: --init
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - run: bash .ci/apt-install chromium postgresql prometheus python3-asyncpg python3-psycopg
      - run: npm run test:tools

  containers:
    name: Node ${{ matrix.node }}, PostgreSQL ${{ matrix.postgres }} on containers
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        node: [20, 22, 24]
        postgres: [15, 16, 17, 18]
    env:
      PGYARD_TEST_IMAGE: postgres:${{ matrix.postgres }}
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # integration/release/release.test.ts builds an earlier commit.
      - uses: actions/setup-node@v4
        with:
          node-version: ${{ matrix.node }}
          cache: npm
      - run: sudo bash .ci/apt-install pgbouncer
      - run: npm run test:containers
