import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { LOG_LINES, type Server } from '../back-end';
import { shutDown, untilEnded } from '../shut-down';
import type { Address } from '../types';
import type { PeerNetwork } from './peer-network';
import { freezeTree, killTree, signal } from './process-tree.cjs';
import { freeSharedMemory } from './sweep.cjs';
import type { Workspace } from './workspace';

export interface LocalPlace {
  readonly name: string;
  readonly address: Address;
  readonly peerAddress: Address;
  readonly postgres: string;
  readonly dataDirectory: string;
}

/** A server that runs as a child of this process. */
export class LocalServer implements Server {
  readonly name: string;
  readonly address: Address;
  readonly peerAddress: Address;
  readonly dataDirectory: string;
  private readonly logFile: string;
  private postmaster: ChildProcess | undefined;
  private frozen: number[] = [];

  constructor(
    private readonly place: LocalPlace,
    private readonly workspace: Workspace,
    private readonly network: PeerNetwork,
  ) {
    this.name = place.name;
    this.address = place.address;
    this.peerAddress = place.peerAddress;
    this.dataDirectory = place.dataDirectory;
    this.logFile = `${place.dataDirectory}.log`;
  }

  async start(): Promise<void> {
    const log = openSync(this.logFile, 'a');
    try {
      const child = this.workspace.spawn(this.place.postgres, ['-D', this.place.dataDirectory], ['ignore', log, log]);
      this.postmaster = child.once('exit', () => (this.postmaster = undefined));
      await once(child, 'spawn');
    } finally {
      closeSync(log);
    }
    await this.network.setUp(this.name, true);
  }

  isAlive(): Promise<boolean> {
    return Promise.resolve(this.postmaster?.pid !== undefined);
  }

  async stop(): Promise<void> {
    await shutDown(this, (name) => this.postmaster?.kill(name));
    await this.network.setUp(this.name, false);
  }

  async kill(): Promise<void> {
    if (this.postmaster?.pid !== undefined) killTree(this.postmaster.pid);
    await untilEnded(this);
    freeSharedMemory(this.place.dataDirectory);
    await this.network.setUp(this.name, false);
  }

  pause(): Promise<void> {
    if (this.postmaster?.pid !== undefined) this.frozen = freezeTree(this.postmaster.pid);
    return Promise.resolve();
  }

  resume(): Promise<void> {
    for (const pid of this.frozen.splice(0)) signal(pid, 'SIGCONT');
    return Promise.resolve();
  }

  setCutOffFromPeers(cutOff: boolean): Promise<void> {
    return this.network.setCutOff(this.name, cutOff);
  }

  async log(): Promise<string> {
    return (await readFile(this.logFile, 'utf8')).trimEnd().split('\n').slice(-LOG_LINES).join('\n');
  }
}
