import type { AdminConnection } from '@pgyard/connection';
import { asError, YardError } from '@pgyard/errors';
import { blocked } from './choose';
import { inspect } from './inspect';
import type { NodeState } from './inspect';
import { connectAsMonitor } from './connect-as-monitor';
import type { Member } from './options';

/** Inspects every node of a shard, and changes none. */
export class ShardInspector {
  /** The system identifier that most nodes had, in the first round that any node answered. */
  systemId: string | undefined;
  /** For each node that missed its last probe: why, and how many it has missed in a row. */
  readonly misses = new Map<Member, { error: Error; count: number }>();
  private readonly connections = new Map<Member, AdminConnection>();
  private closed = false;

  constructor(
    private readonly members: readonly Member[],
    private readonly timeoutMs: number,
  ) {}

  /** The nodes that answer, in the order of the config. */
  async inspectAll(): Promise<NodeState[]> {
    const answers = await Promise.all(
      this.members.map((member) => this.probe(member).catch((error: unknown) => this.miss(member, error))),
    );
    const states = answers.filter((state) => state !== undefined);
    const votes = (state: NodeState): number => states.filter(({ systemId }) => systemId === state.systemId).length;
    this.systemId ??= states.toSorted((a, b) => votes(b) - votes(a))[0]?.systemId;
    return states.filter(({ member, systemId }) => {
      if (systemId === this.systemId) this.misses.delete(member);
      else this.miss(member, new Error(`${member.name}: it is not a copy of the same server as the other nodes.`));
      return systemId === this.systemId;
    });
  }

  /** Throws if no node has ever answered. */
  async identify(): Promise<string> {
    if (this.systemId === undefined) await this.inspectAll();
    if (this.systemId !== undefined) return this.systemId;
    const errors = [...this.misses.values()].map(({ error }) => error);
    throw new YardError(
      'PGYARD_NODE_UNREACHABLE',
      `no node answers. ${errors.map(({ message }) => message).join(' ')}`,
      'check the addresses, and connect as a superuser.',
      { cause: errors[0]?.cause },
    );
  }

  close(): void {
    this.closed = true;
    for (const connection of this.connections.values()) connection.destroy();
  }

  private async probe(member: Member): Promise<NodeState> {
    let connection = this.connections.get(member);
    if (!connection?.isUsable) {
      connection = await connectAsMonitor(
        member.name,
        member.connection,
        this.timeoutMs,
        `set application_name = 'pgyard monitor'`,
      );
      this.connections.set(member, connection);
      if (this.closed) connection.destroy();
    }
    return inspect(connection, member);
  }

  private miss(member: Member, error: unknown): undefined {
    this.misses.set(member, { error: asError(error), count: (this.misses.get(member)?.count ?? 0) + 1 });
    return undefined;
  }
}

/** The node that takes writes on the newest timeline that is known, if it answers. */
export function primaryAmong(states: readonly NodeState[], knownTimeline = 0): NodeState | undefined {
  const newest = Math.max(knownTimeline, ...states.map(({ timeline }) => timeline));
  const primaries = states.filter(
    ({ role, timeline, isFenced }) => role === 'primary' && timeline === newest && !isFenced,
  );
  if (primaries.length <= 1) return primaries[0];
  const names = primaries.map(({ member }) => member.name).join(' and ');
  throw blocked(`${names} are primaries on one timeline.`, 'stop all but one.');
}

export function standbysAmong(states: readonly NodeState[]): NodeState[] {
  return states.filter(({ role }) => role === 'replica');
}
