import type { AdminConnection } from '@pgyard/connection';
import { YardError } from '@pgyard/errors';
import type { ShardMap } from '@pgyard/shard-map';
import { readIdentity } from '@pgyard/shard-map/internal';

import { layoutOf, type ShardLayout } from '../cluster/cluster-layout';
import { findHome, type ClusterSource } from '../cluster/find-home';
import { IS_FENCED_SQL } from '../nodes/fenced';
import { connectToNode } from '../nodes/connect-to-node';
import { checkClaims } from './check-claims';
import { checkCollations } from './check-collations';
import { checkConnections } from './check-connections';
import { checkMoves, checkPrepared, checkSlots } from './check-leftovers';
import { checkLocks } from './check-locks';
import { checkLookups } from './check-lookups';
import { checkReferences } from './check-references';
import { checkReplication } from './check-replication';
import { checkConstraints, checkGuards, checkSchema } from './check-schema';
import { checkSettings } from './check-settings';
import { checkBloat, checkIndexes, checkSkew } from './check-storage';
import { checkCache, checkStatements } from './check-workload';
import { readOnly, SEVERITIES } from './examination';
import type { Examination, ExaminedNode, Expectations, Observation } from './examination';

// Locks come first, since a later check may be held up by one. The cache comes before the checks that fill it.
const CHECKS = {
  locks: checkLocks,
  cache: checkCache,
  replication: checkReplication,
  settings: checkSettings,
  connections: checkConnections,
  moves: checkMoves,
  slots: checkSlots,
  prepared: checkPrepared,
  collations: checkCollations,
  schema: checkSchema,
  guards: checkGuards,
  constraints: checkConstraints,
  claims: checkClaims,
  references: checkReferences,
  skew: checkSkew,
  bloat: checkBloat,
  indexes: checkIndexes,
  lookups: checkLookups,
  statements: checkStatements,
} as const;

export type CheckName = keyof typeof CHECKS;
export const CHECK_NAMES = Object.keys(CHECKS) as readonly CheckName[];

export interface DoctorOptions extends Expectations {
  readonly checks: readonly CheckName[];
  /** For each statement. */
  readonly timeoutMs: number;
}

export interface Finding extends Observation {
  readonly check: CheckName | 'nodes';
}

export interface Diagnosis {
  readonly nodes: number;
  /** The gravest first. */
  readonly findings: readonly Finding[];
}

/** Examines every node that answers, and changes nothing. */
export async function diagnose(source: ClusterSource, options: DoctorOptions): Promise<Diagnosis> {
  const { address, map } = await findHome(source, 'optional');
  const layout = layoutOf(source, address, map);
  const listed = layout.flatMap(({ nodes }) => nodes).length;
  const findings = new Map<string, Finding>();
  const reporter =
    (check: Finding['check']): Examination['report'] =>
    (severity, message, fix) =>
      void findings.set(message, { check, severity, message, fix });
  const sessions: AdminConnection[] = [];
  try {
    const shards = await Promise.all(
      layout.map((shard) => connectToShard(shard, map, options.timeoutMs, sessions, reporter('nodes'))),
    );
    const nodes = shards.flatMap((shard) => shard.nodes);
    const primaries = shards.flatMap(({ primary }) => primary ?? []);
    for (const name of CHECK_NAMES.filter((check) => options.checks.includes(check))) {
      const report = reporter(name);
      const onEach = onEachFor(name, report);
      await CHECKS[name]({
        map,
        expectations: options,
        nodes,
        primaries,
        isComplete: nodes.length === listed,
        report,
        onEach,
      });
    }
  } finally {
    await Promise.all(sessions.map((session) => session.close()));
  }
  const rank = ({ severity }: Finding): number => SEVERITIES.indexOf(severity);
  const sorted = [...findings.values()].sort(
    (a, b) => rank(a) - rank(b) || a.check.localeCompare(b.check) || a.message.localeCompare(b.message),
  );
  return { nodes: listed, findings: sorted };
}

/** Connects to a shard's nodes and asks for their roles. */
async function connectToShard(
  { name: shard, nodes: addresses }: ShardLayout,
  map: ShardMap | undefined,
  timeoutMs: number,
  sessions: AdminConnection[],
  report: Examination['report'],
): Promise<{ nodes: ExaminedNode[]; primary: ExaminedNode | undefined }> {
  const connected = addresses.map(async (address): Promise<ExaminedNode[]> => {
    try {
      const session = await connectToNode(`a node of shard ${shard}`, address, timeoutMs);
      sessions.push(session);
      const [{ isPrimary, isFenced }, identity] = await readOnly(session, async () => [
        await session.row<{ isPrimary: boolean; isFenced: boolean }>(
          `SELECT NOT pg_is_in_recovery() AS "isPrimary", ${IS_FENCED_SQL} AS "isFenced"`,
        ),
        map && (await readIdentity(session)),
      ]);
      if (map && (identity?.clusterId !== map.clusterId || identity.shard !== shard)) {
        const message = `the database at ${address.location} is not shard ${shard} of this cluster.`;
        throw new YardError('PGYARD_WRONG_NODE', message, 'correct its address, and run "pgyard init" again.');
      }
      if (isFenced) {
        report(
          'warning',
          `${address.location} is a fenced former primary of shard ${shard}.`,
          'stop it, and run "pgyard rejoin".',
        );
        return [];
      }
      return [{ shard, session, isPrimary, server: address.location.slice(0, address.location.lastIndexOf('/')) }];
    } catch (error) {
      if (!(error instanceof YardError)) throw error;
      report('error', error.message, error.hint);
      return [];
    }
  });
  const nodes = (await Promise.all(connected)).flat();
  const primaries = nodes.filter(({ isPrimary }) => isPrimary);
  if (primaries.length === 0) {
    report('error', `shard ${shard} has no primary that answers.`, 'start its primary, or promote a replica.');
  } else if (primaries.length > 1) {
    const message = `shard ${shard} has several primaries: ${primaries.map(({ server }) => server).join(', ')}.`;
    report('error', message, 'stop all but the one that has the latest writes, and make them its replicas.');
  }
  return { nodes, primary: primaries.length === 1 ? primaries[0] : undefined };
}

// A check that could not run must not pass for one that found nothing.
function onEachFor(check: CheckName, report: Examination['report']): Examination['onEach'] {
  return async (nodes, work) => {
    const results = nodes.map(async (node) => {
      try {
        return [[node, await work(node.session, node)] as const];
      } catch (error) {
        if (!(error instanceof YardError)) throw error;
        report('warning', `the check "${check}" could not be done on ${error.message}`, error.hint);
        return [];
      }
    });
    return new Map((await Promise.all(results)).flat());
  };
}
