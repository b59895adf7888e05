import type { MoveState } from '@pgyard/shard-map';

const PHASES: Readonly<Record<MoveState['phase'], string>> = {
  copy: 'copying',
  clean: 'cut over, cleaning up',
  undo: 'being undone',
};

export function describeMove({ from, to, cargo, phase, done, queue }: MoveState): string {
  return `${describeKeyRange(cargo)} from ${from} to ${to}: ${PHASES[phase]} (batch ${done + 1} of ${done + 1 + queue.length})`;
}

// A key is the application's data, so it is not shown.
function describeKeyRange(cargo: MoveState['cargo']): string {
  switch (cargo.kind) {
    case 'virtual-shards':
      return cargo.virtualShards.length === 1 ? '1 virtual shard' : `${cargo.virtualShards.length} virtual shards`;
    case 'key':
      return 'One key';
    case 'range':
    case 'entry':
      return `One ${cargo.kind} of "${cargo.distribution}"`;
    case 'references':
      return 'The reference tables';
  }
}
