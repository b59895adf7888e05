import {
  catalogOwner,
  checkNodes,
  checkRoutersOnlyRights,
  checkSchemaIsOurs,
  claimSchema,
  parseAddress,
  type Findings,
  type NodeAddress,
} from '@pgyard/admin';
import { YardError } from '@pgyard/errors';
import type { Batch, ShardDefinition, ShardMap, ShardName } from '@pgyard/shard-map';
import {
  canRelax,
  crossingChanges,
  installSupport,
  installTriggersAndSequences,
  readIdentity,
  routersOnlyChanges,
  writeIdentity,
} from '@pgyard/shard-map/internal';

import { checkReferenceKeys } from '../check/check-crossing-keys';
import { checkServers } from '../check/check-servers';
import { checkOwnTables, checkSourceTables } from '../check/check-tables';
import { checkSchemaDrift } from '../check/schema-drift';
import type { Cluster } from '../cluster/cluster';
import { runCommand, type Proposal } from './run-command';
import type { MoveOptions, MoveReport } from '../options';
import type { MoverConnection } from '../cluster/mover-connection';
import { tablesMovedBy, checksum, readTables } from '../cluster/tables';
import { dumpSchema } from './dump-schema';

export interface NewShard {
  readonly name: ShardName;
  readonly primary: NodeAddress;
  readonly replicas?: readonly NodeAddress[];
  /** The `host:port` at which other servers reach its primary, if that is not the URL's own. */
  readonly peer?: string | undefined;
  readonly weight?: number | undefined;
  readonly spare?: boolean | undefined;
  readonly capacity?: number | undefined;
  /** The program that copies the schema to an empty server. */
  readonly pgDump?: string | undefined;
}

const RELATIONS_SQL = `SELECT FROM pg_class c WHERE relkind IN ('r', 'p', 'v', 'm', 'f') AND relpersistence <> 't'
  AND relnamespace::regnamespace::text NOT IN ('pg_catalog', 'information_schema', 'pgyard')
  AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e') LIMIT 1`;

/** Checks a server, gives it the schema and the reference tables, and puts it in the map. It owns nothing yet. */
export function addShard(shard: NewShard, options: MoveOptions): Promise<MoveReport> {
  return runCommand(options, {
    given: [shard.primary, ...(shard.replicas ?? [])],
    propose: (cluster, _estimator, findings) => propose(cluster, shard, findings),
  });
}

async function propose(cluster: Cluster, shard: NewShard, findings: Findings): Promise<Proposal> {
  const { map, access } = cluster;
  const { name } = shard;
  const existing = map.shards.find((other) => other.name === name);
  if (existing && parseAddress(existing.primary, access.env).location === shard.primary.location)
    return { batches: [] };
  if (existing)
    throw new YardError('PGYARD_SHARD_EXISTS', `there is a shard "${name}" already.`, 'choose another name.');
  const definition = (cluster.joiningShard = definitionOf(shard));
  const joined = map.next({ shards: [...map.shards, definition] });
  const batch: Batch = { from: map.home, to: name, cargo: { kind: 'references', shard: definition } };
  const [home, target] = [await cluster.primary(map.home), await cluster.primary(name)];

  const owner = await catalogOwner(home);
  await checkSchemaIsOurs(target, owner);
  const wasOurs = await checkIdentity(target, map);
  const replicas = (await cluster.replicas(name)).map(({ forInitChecks }) => forInitChecks);
  await checkNodes(
    [
      { name: map.home, primary: home.forInitChecks, replicas: [] },
      { name, primary: target.forInitChecks, replicas },
    ],
    findings,
  );
  findings.stopIfRefused();
  await checkServers(cluster, batch, findings);
  await checkPreparedTransactions([home, target], map, findings);
  await checkRoutersOnlyRights(target.forInitChecks, map, findings);
  const references = tablesMovedBy(batch, await readTables(home, map));
  await checkSourceTables(home, references, findings);
  checkOwnTables(home, references, findings);
  const needsSchema = (await target.rows(RELATIONS_SQL)).length === 0 && (await home.rows(RELATIONS_SQL)).length > 0;
  if (!needsSchema) await checkContents(home, target, map, wasOurs, findings);
  findings.stopIfRefused();
  const schema = needsSchema
    ? await dumpSchema(home, shard.pgDump ?? 'pg_dump', access.env, cluster.timeoutMs)
    : undefined;

  // In one transaction, so that a failure leaves the server as it was.
  const prepare = (): Promise<void> =>
    cluster.using(name, (server) =>
      server.transaction(async () => {
        await claimSchema(server, owner);
        await writeIdentity(server, { clusterId: map.clusterId, shard: name });
        await installSupport(server, joined, name);
        if (schema !== undefined) {
          await server.query(`${schema}\n;SET search_path = pg_catalog`);
          await checkSchemaDrift(home, server, map, findings);
          findings.stopIfRefused();
        }
        await installTriggersAndSequences(server, joined, name);
        for (const { sql } of await routersOnlyChanges(server, joined)) await server.query(sql);
        await checkReferenceKeys(server, joined, findings);
        const changes = (await canRelax(server)) ? await crossingChanges(server, joined, name) : [];
        for (const change of changes) await change.apply(server);
      }),
    );
  const added = `add shard ${name} (${shard.primary.location}) ${shard.spare ? 'as a spare' : `with weight ${definition.weight}`}`;
  return {
    batches: [batch],
    changes: [added, ...(needsSchema ? ['copy the schema to it with pg_dump'] : [])],
    prepare,
  };
}

function definitionOf({ name, primary, replicas = [], peer, weight = 1, spare, capacity }: NewShard): ShardDefinition {
  return {
    ...{ name, primary: primary.url, replicas: replicas.map(({ url }) => url), weight: spare ? 0 : weight },
    ...(peer !== undefined && { peers: { [primary.url]: peer } }),
    ...(spare && { spare }),
    ...(capacity !== undefined && { capacity }),
  };
}

/** True if it was a shard of this cluster, or on its way to being one. */
async function checkIdentity(target: MoverConnection, map: ShardMap): Promise<boolean> {
  const identity = await readIdentity(target);
  if (!identity) return false;
  const isOurs = identity.clusterId === map.clusterId;
  if (isOurs && !map.shards.some(({ name }) => name === identity.shard)) return true;
  throw new YardError(
    'PGYARD_WRONG_NODE',
    `${target.label} is already shard "${identity.shard}" of ${isOurs ? 'this' : 'another'} cluster, or a copy of it.`,
    'give each shard a database of its own, with no rows and no schema "pgyard".',
  );
}

async function checkPreparedTransactions(
  servers: readonly MoverConnection[],
  map: ShardMap,
  findings: Findings,
): Promise<void> {
  for (const server of servers) {
    if ((await server.rows(`SELECT WHERE current_setting('max_prepared_transactions') = '0'`)).length === 0) continue;
    const problem = `${server.label} has max_prepared_transactions = 0`;
    const fix = 'set it to max_connections on every node, replicas first, and restart them.';
    if (map.tables.some(({ placement }) => placement.kind === 'reference')) {
      findings.refuse('PGYARD_SERVER_SETTING', `${problem}, so reference tables could no longer be written.`, fix);
    } else findings.warn(`${problem}, so DDL and transactions that write several shards will be refused: ${fix}`);
  }
}

/** Refuses a new shard that holds rows: its reference tables will be emptied and filled from the home shard. */
async function checkContents(
  home: MoverConnection,
  target: MoverConnection,
  map: ShardMap,
  wasOurs: boolean,
  findings: Findings,
): Promise<void> {
  await checkSchemaDrift(home, target, map, findings);
  findings.stopIfRefused();
  const tables = await readTables(target, map);
  checkOwnTables(target, tables, findings);
  for (const table of tables) {
    if ((await target.rows(`SELECT FROM ONLY ${table.sql} LIMIT 1`)).length === 0) continue;
    if (table.placement.kind === 'reference') {
      if (wasOurs || (await checksum(home, table, 'true')).sum === (await checksum(target, table, 'true')).sum)
        continue;
    }
    const message = `${table.sql} on ${target.label} already holds rows.`;
    findings.refuse('PGYARD_SHARD_NOT_EMPTY', message, 'empty it. pgyard copies the rows that belong there.');
  }
}
