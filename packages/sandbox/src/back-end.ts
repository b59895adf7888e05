import type { Certificate } from './certificate';
import type { Address, BackEndKind, Credentials, Settings } from './types';

export const LOG_LINES = 40;

/** What all nodes of a cluster have in common. */
export interface ClusterSpec {
  readonly credentials: Credentials;
  readonly settings: Settings;
  readonly certificate: Certificate | undefined;
  readonly icuLocale: string | undefined;
  readonly severable: boolean;
}

/** One server as its host sees it. It speaks no SQL, and callers keep its transitions in order. */
export interface Server {
  readonly name: string;
  /** How this process reaches it. */
  readonly address: Address;
  readonly peerAddress: Address;
  readonly dataDirectory?: string;
  /** Launches it, without waiting for it to take queries. */
  start(): Promise<void>;
  isAlive(): Promise<boolean>;
  stop(): Promise<void>;
  kill(): Promise<void>;
  pause(): Promise<void>;
  resume(): Promise<void>;
  setCutOffFromPeers(cutOff: boolean): Promise<void>;
  log(): Promise<string>;
}

/** The place where one cluster's servers run. */
export interface BackEnd {
  readonly kind: BackEndKind;
  /** Creates a primary and its replicas, in that order, none of them started. */
  createShard(primary: string, replicas: readonly string[]): Promise<Server[]>;
  /** Removes everything, in whatever state. */
  destroy(): Promise<void>;
}
