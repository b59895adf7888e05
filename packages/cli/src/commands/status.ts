import { clusterStatus, type NodeReport } from '@pgyard/admin';
import type { Command } from 'commander';

import { findCluster, type Context, type SourceOptions } from '../context';
import { mapLines, summarise } from '../map-summary';
import { table } from '../output';

export function addStatus(program: Command, context: Context): void {
  program
    .command('status')
    .description('show the nodes with their roles and lag, and what is placed where')
    .action((_options, command: Command) => status(command.optsWithGlobals<SourceOptions>(), context));
}

async function status(options: SourceOptions, { terminal, output }: Context): Promise<void> {
  const { map, nodes } = await clusterStatus(await findCluster(options, terminal));
  output.result({ ...(map ? summarise(map) : { mapVersion: null }), nodes });
  output.lines(map ? `Cluster ${map.clusterId}, map version ${map.version}` : 'One shard, with no catalog', '');
  output.lines(...nodeLines(nodes), ...(map ? ['', ...mapLines(map)] : []));
}

function nodeLines(nodes: readonly NodeReport[]): string[] {
  const rows = nodes.map((node) => [node.shard, node.address, node.role, lag(node), state(node)]);
  return table([['SHARD', 'NODE', 'ROLE', 'LAG', 'STATE'], ...rows]);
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
