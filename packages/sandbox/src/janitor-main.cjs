// Outlives the process that owns a cluster. The owner writes what there is to remove, a line of JSON each time that
// changes. Its end of the pipe closes when it stops the cluster or dies, and then the last line is swept.
const { createInterface } = require('node:readline');

const { sweep } = require(String(process.argv[2]));
/** @type {unknown} */
let remains;

// Whoever ends the owner may signal all of its children as well.
for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => undefined);

createInterface({ input: process.stdin })
  .on('line', (line) => (remains = JSON.parse(line)))
  .on('close', () => remains && sweep(remains));
