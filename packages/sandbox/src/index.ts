export { startCluster } from './cluster/start-cluster';
export type { Address, BackEndKind, Cluster, ClusterOptions, SandboxNode, SandboxShard, Side } from './types';
export { waitFor } from './wait-for';
