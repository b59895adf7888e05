// Makes transfers until SIGTERM, and prints the id of each that was acknowledged.
// With a fault, it prints "at" just before or after a step of its third commit across shards, and waits for a line.
const { randomUUID, randomInt } = require('node:crypto');
const { readSync, writeSync } = require('node:fs');
const pg = require('pg');
const { Pool } = require('../..');

const { options, accounts, allAccounts, fault } = JSON.parse(process.env.WORKER);
let commits = 0;
let hasHalted = false;
let running = true;

function halt(when, text) {
  if (
    fault?.when !== when ||
    commits < 3 ||
    hasHalted ||
    !(text === fault.step || (fault.step !== 'commit' && text.includes(fault.step)))
  )
    return;
  hasHalted = true;
  writeSync(1, 'at\n');
  // Blocks the whole process, as a router that is about to die would be.
  for (;;) {
    try {
      return readSync(0, Buffer.alloc(1));
    } catch (error) {
      if (error.code !== 'EAGAIN') throw error;
    }
  }
}

class Client extends pg.Client {
  query(config, ...rest) {
    const { text, callback } = config;
    if (!callback) return super.query(config, ...rest);
    if (text.includes('pgyard.decide')) commits++;
    halt('before', text);
    config.callback = (error, result) => {
      halt('after', text);
      callback(error, result);
    };
    return super.query(config);
  }
}

async function transfer(pool) {
  const id = randomUUID();
  const range = hasHalted ? [0, allAccounts] : accounts;
  const [from, to] = [randomInt(...range), randomInt(...range)];
  const amount = randomInt(1, 100);
  const client = await pool.connect();
  try {
    await client.query('begin');
    for (const [account, change] of [
      [from, -amount],
      [to, amount],
    ].sort((a, b) => a[0] - b[0])) {
      await client.query('update account set balance = balance + $2 where id = $1', [account, change]);
      await client.query('insert into leg values ($1, $2, $3)', [account, id, change]);
    }
    if ((await client.query('commit')).command === 'COMMIT') writeSync(1, `${id}\n`);
    client.release();
  } catch (error) {
    client.release(error);
  }
}

async function main() {
  const pool = new Pool({ ...options, sharding: true, multiplex: process.env.PGYARD_TEST_MULTIPLEX === '1', Client });
  process.on('SIGTERM', () => (running = false));
  // Also if the test that started it has died.
  const parent = process.ppid;
  while (running && process.ppid === parent) {
    await transfer(pool);
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
  await pool.end();
}

void main();
