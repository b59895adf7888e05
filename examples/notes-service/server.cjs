// Notes for many tenants: GET and POST /tenants/:id/notes. A real service would check who is asking.
const { createServer } = require('node:http');
const { knex } = require('knex');
const { poolOf } = require('pgyard/knex');

const db = knex(require('./knexfile.cjs'));
const pool = poolOf(db);
const MAX_NOTE_BYTES = 65_536;

async function handle(request) {
  const tenantId = Number(/^\/tenants\/(\d{1,9})\/notes$/.exec(request.url)?.[1]);
  const tenant = tenantId && (await db('tenant').where({ id: tenantId }).first());
  if (!tenant) return [404, { error: 'no such tenant' }];
  if (request.method === 'GET') {
    return [200, await db('note').select('id', 'body').where({ tenant_id: tenantId }).orderBy('id')];
  }
  if (request.method !== 'POST') return [405, { error: 'use GET or POST' }];

  const body = await readText(request);
  if (!body) return [400, { error: `send a note of 1 to ${MAX_NOTE_BYTES} bytes` }];
  const [note] = await db('note').insert({ tenant_id: tenantId, body }, ['id', 'body']);
  return [201, note];
}

async function readText(request) {
  const chunks = [];
  let size = 0;
  for await (const chunk of request) if ((size += chunk.length) <= MAX_NOTE_BYTES) chunks.push(chunk);
  return size <= MAX_NOTE_BYTES ? Buffer.concat(chunks).toString() : undefined;
}

const server = createServer((request, response) => {
  // The cookie brings this browser's earlier writes, whichever process made them. No one else's hold its reads up.
  const token = /(?:^|;\s*)pgyard=([^;]*)/.exec(request.headers.cookie ?? '')?.[1];
  const respond = async () => {
    const [status, answer] = await handle(request);
    if (status === 201)
      response.setHeader('set-cookie', `pgyard=${await pool.token()}; Path=/; HttpOnly; SameSite=Lax`);
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(answer));
  };
  pool.scope(respond, { token }).catch((error) => {
    console.error(error);
    response.writeHead(500).end();
  });
});

server.listen(Number(process.env.PORT ?? 3000), '127.0.0.1', () => {
  console.log(`http://127.0.0.1:${server.address().port}`);
});
process.once('SIGTERM', () => server.close(() => db.destroy()));
