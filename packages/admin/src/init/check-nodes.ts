import { randomInt } from 'node:crypto';

import type { AdminConnection } from '@pgyard/connection';
import { virtualShardOf } from '@pgyard/shard-map/internal';

import type { Findings } from '../findings';
import type { ClusterSessions } from './shard-sessions';

const OLDEST_MAJOR = 15;
const HASH_SAMPLE = 'a key long enough to fill a block';
const HASH_SAMPLE_SHARDS = 65_536;

interface NodeFacts {
  readonly major: number;
  readonly inRecovery: boolean;
  /** The same on a primary and its replicas. */
  readonly lineage: string;
  readonly encoding: string;
  readonly locale: string;
  readonly localeVersion: string | null;
  readonly sampleHash: number;
}

// The locale columns of pg_database differ between versions, so they are read from its row as JSON.
const FACTS = `
  SELECT current_setting('server_version_num')::int / 10000 AS major, pg_is_in_recovery() AS "inRecovery",
    (SELECT system_identifier FROM pg_control_system()) || '/' || d.oid AS lineage,
    pg_encoding_to_char(d.encoding) AS encoding,
    concat_ws(' ', 'LC_COLLATE ' || d.datcollate, 'LC_CTYPE ' || d.datctype,
      CASE j ->> 'datlocprovider' WHEN 'i' THEN 'ICU' WHEN 'b' THEN 'builtin' END,
      j ->> 'datlocale', j ->> 'daticulocale', j ->> 'daticurules') AS locale,
    j ->> 'datcollversion' AS "localeVersion",
    (hashtextextended($1::text COLLATE "C", 0) & ${HASH_SAMPLE_SHARDS - 1})::int AS "sampleHash"
  FROM pg_catalog.pg_database d, to_jsonb(d) j WHERE d.datname = current_database()`;

/** Checks that the nodes can serve as one database. Returns their encoding. */
export async function checkNodes(shards: ClusterSessions, findings: Findings): Promise<string> {
  await checkDistinct(
    shards.flatMap(({ primary, replicas }) => [primary, ...replicas]),
    findings,
  );
  const home = await readFacts(shards[0].primary);
  for (const { primary, replicas } of shards) {
    const facts = await readFacts(primary);
    checkPrimary(primary.label, facts, findings);
    checkLikeHome(primary.label, facts, home, findings);
    for (const replica of replicas) {
      const { inRecovery, lineage } = await readFacts(replica);
      if (!inRecovery) {
        const hint = 'list only streaming standbys under "replicas".';
        findings.refuse('PGYARD_WRONG_ROLE', `${replica.label} is a primary, not a replica.`, hint);
      } else if (lineage !== facts.lineage) {
        const hint = 'list it under the shard that it follows, with the same database name.';
        findings.refuse('PGYARD_WRONG_NODE', `${replica.label} is not a replica of ${primary.label}.`, hint);
      }
    }
  }
  return home.encoding;
}

export function readFacts(node: AdminConnection): Promise<NodeFacts> {
  return node.transaction(() => node.row<NodeFacts>(FACTS, [HASH_SAMPLE]));
}

// Two addresses can reach one database, and cloned servers share every identifier. An advisory lock belongs to exactly
// one database on one server.
async function checkDistinct(nodes: readonly AdminConnection[], findings: Findings): Promise<void> {
  const probe = randomInt(1, 2 ** 31);
  const visit = async (index: number): Promise<void> => {
    const node = nodes[index];
    if (!node) return;
    await node.transaction(async () => {
      const [holder] = await node.rows<{ index: number }>(
        `SELECT objid::int AS index FROM pg_catalog.pg_locks
         WHERE locktype = 'advisory' AND classid = $1 AND objsubid = 2
           AND database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database())`,
        [probe],
      );
      if (holder) {
        const message = `${node.label} is the same database as ${nodes[holder.index]?.label}.`;
        findings.refuse('PGYARD_WRONG_NODE', message, 'give each shard a database of its own; list each node once.');
      }
      await node.rows('SELECT pg_advisory_xact_lock($1::int, $2::int)', [probe, index]);
      await visit(index + 1);
    });
  };
  await visit(0);
}

function checkPrimary(label: string, facts: NodeFacts, findings: Findings): void {
  if (facts.major < OLDEST_MAJOR) {
    const hint = `upgrade it to PostgreSQL ${OLDEST_MAJOR} or later.`;
    findings.refuse('PGYARD_SERVER_UNSUPPORTED', `${label} runs PostgreSQL ${facts.major}.`, hint);
  }
  if (facts.inRecovery) {
    const hint = 'give the node that takes writes as "primary", and this one under "replicas".';
    findings.refuse('PGYARD_WRONG_ROLE', `${label} is a replica, not a primary.`, hint);
  }
  if (facts.sampleHash !== virtualShardOf('text', HASH_SAMPLE, HASH_SAMPLE_SHARDS)) {
    const hint = 'use PostgreSQL on a little-endian processor, such as x86-64 or ARM64.';
    findings.refuse('PGYARD_SERVER_UNSUPPORTED', `${label} hashes keys differently from pgyard.`, hint);
  }
}

export function checkLikeHome(
  label: string,
  facts: NodeFacts,
  home: NodeFacts,
  findings: Pick<Findings, 'refuse' | 'warn'>,
): void {
  // The C library reads en_US.UTF-8 and en_US.utf8 as one locale, and POSIX as C.
  const spelled = (text: string): string => text.replace(/\.utf-?8/gi, '.utf8').replaceAll('POSIX', 'C');
  for (const setting of ['encoding', 'locale'] as const) {
    if (spelled(facts[setting]) === spelled(home[setting])) continue;
    findings.refuse(
      'PGYARD_SHARDS_DIFFER',
      `${label} has the ${setting} ${facts[setting]}, and the home shard has ${home[setting]}.`,
      `create that database again from template0 with the home shard's ${setting}, so that all shards compare text alike.`,
    );
  }
  if (facts.major !== home.major) {
    findings.warn(`${label} runs PostgreSQL ${facts.major}, and the home shard runs ${home.major}.`);
  }
  if (facts.localeVersion !== home.localeVersion) {
    findings.warn(`${label} has another version of its collation than the home shard, and may sort text differently.`);
  }
}
