export { parseConfig, type Config } from './config/config';
export { decodeText } from './config/decode-text';
export { loadConfig } from './config/load-config';
export { ChecksFailedError } from './findings';
export { DEFAULT_TIMEOUT_MS, initCluster, type InitReport } from './init/init-cluster';
export { describePlacement } from './init/map-changes';
export { parseAddress, type NodeAddress } from './node-address';
export { formatTableName, tableSql } from './table-name';
