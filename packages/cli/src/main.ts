#!/usr/bin/env node
import { run } from './run';
import { processTerminal } from './io/terminal';

void run(process.argv.slice(2), processTerminal()).then((status) => {
  process.exitCode = status;
});
