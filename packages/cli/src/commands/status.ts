import { clusterStatus, describeMove, type NodeReport, type Snapshot } from '@pgyard/admin';
import type { ShardMap } from '@pgyard/shard-map';
import type { Command } from 'commander';

import { findCluster, type Context } from '../io/context';
import { mapLines, summarise } from '../io/map-summary';
import { table } from '../io/output';
import { snapshots, withWatchOptions, type WatchOptions } from '../flags/watching';

interface StatusOptions extends WatchOptions {
  readonly watch?: boolean;
}

const HEADINGS = ['SHARD', 'NODE', 'ROLE', 'LAG'];
const FAILOVER_LINES = 5;

export function addStatus(program: Command, context: Context): void {
  withWatchOptions(program.command('status').option('-w, --watch', 'keep it up to date, with load, until Ctrl-C'))
    .description('show the nodes with their roles and lag, and what is placed where')
    .action((_options, command: Command) => {
      const options = command.optsWithGlobals<StatusOptions>();
      return (options.watch ? watch : status)(options, context);
    });
}

async function status(options: StatusOptions, { terminal, output }: Context): Promise<void> {
  const { map, nodes } = await clusterStatus(await findCluster(options, terminal));
  output.result({ ...mapFields(map), nodes });
  const rows = nodes.map((node) => [...cells(node), state(node)]);
  output.lines(title(map), '', ...table([[...HEADINGS, 'STATE'], ...rows]), ...placementLines(map));
}

async function watch(options: StatusOptions, context: Context): Promise<void> {
  for await (const snapshot of snapshots(options, context)) {
    const { map, ...rest } = snapshot;
    context.output.frame({ ...mapFields(map), ...rest }, frameLines(snapshot));
  }
}

function frameLines({ at, map, nodes, failovers, gaps }: Snapshot): string[] {
  const rows = nodes.map((node) => [
    ...cells(node),
    String(node.transactionsPerSecond ?? '-'),
    node.connections === null ? '-' : `${node.connections}/${node.maxConnections}`,
    state(node),
  ]);
  const log = failovers.slice(0, FAILOVER_LINES).map((entry) => [entry.at, entry.shard, entry.message]);
  return [
    `${title(map)}, at ${at.toISOString().slice(11, 19)} UTC`,
    ...gaps.map((gap) => `warning: ${gap}`),
    '',
    ...table([[...HEADINGS, 'TPS', 'CONNS', 'STATE'], ...rows]),
    ...(log.length === 0 ? [] : ['', ...table(log)]),
    ...placementLines(map),
  ];
}

function mapFields(map: ShardMap | undefined): object {
  return map ? { ...summarise(map), move: map.document.move ?? null } : { mapVersion: null };
}

function title(map: ShardMap | undefined): string {
  return map ? `Cluster ${map.clusterId}, map version ${map.version}` : 'One shard, with no catalog';
}

function placementLines(map: ShardMap | undefined): string[] {
  const move = map?.document.move;
  return [...(move ? ['', `Move: ${describeMove(move)}`] : []), ...(map ? ['', ...mapLines(map)] : [])];
}

function cells(node: NodeReport): string[] {
  return [node.shard, node.address, node.role, lag(node)];
}

function lag({ role, lagMs, lagBytes }: NodeReport): string {
  if (role !== 'replica') return '-';
  const parts = [
    ...(lagMs === null ? [] : [`${Math.round(lagMs)} ms`]),
    ...(lagBytes === null ? [] : [`${lagBytes} B`]),
  ];
  return parts.join(', ') || 'unknown';
}

function state({ healthy, role, inRotation, error }: NodeReport): string {
  const word = !healthy ? 'down' : role === 'replica' && !inRotation ? 'out of rotation' : 'up';
  return error === undefined ? word : `${word}: ${error}`;
}
