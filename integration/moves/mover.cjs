// A mover that kills itself when the step `dieAt` begins, or at `stopAt` tells its parent and waits for a word.
const { once } = require('node:events');
const { parseAddress } = require('../../dist/admin/index.js');
const { move } = require('../../dist/rebalancer/index.js');

const { url, selection, to, limits, dieAt, stopAt } = JSON.parse(process.argv[2]);
let hasStopped = false;
void move(selection, to, {
  source: { kind: 'url', address: parseAddress(url, {}) },
  env: {},
  limits,
  async onProgress({ step }) {
    if (step === dieAt) process.kill(process.pid, 'SIGKILL');
    if (step !== stopAt || hasStopped) return;
    hasStopped = true;
    process.send(step);
    await once(process, 'message');
  },
});
