import type { ClusterSpec } from './back-end';
import type { Address, Settings } from './types';

/** Small, quick to start, and ready for logical replication and prepared transactions. */
const DEFAULTS: Settings = {
  unix_socket_directories: '',
  max_connections: '200',
  shared_buffers: '16MB',
  // Its files live in the data directory, so a killed server leaves none in /dev/shm.
  dynamic_shared_memory_type: 'mmap',
  fsync: 'off',
  wal_level: 'logical',
  wal_keep_size: '1GB',
  wal_init_zero: 'off',
  wal_retrieve_retry_interval: '100ms',
  max_wal_senders: '20',
  max_replication_slots: '20',
  max_logical_replication_workers: '12',
  max_worker_processes: '24',
  max_prepared_transactions: '100',
  jit: 'off',
  timezone: 'UTC',
  log_timezone: 'UTC',
};

const ACCESS_RULES = 'host all all all scram-sha-256\nhost replication all all scram-sha-256\n';
const SETTINGS_FILE = 'sandbox.conf';

/** The line that makes postgresql.conf read our settings. */
export const INCLUDE_LINE = `include '${SETTINGS_FILE}'`;

export function initdbArguments({ credentials, icuLocale }: ClusterSpec): string[] {
  const icu = icuLocale === undefined ? [] : ['--locale-provider=icu', `--icu-locale=${icuLocale}`];
  return [
    `--username=${credentials.user}`,
    '--auth=scram-sha-256',
    '--encoding=UTF8',
    '--locale=C',
    '--no-sync',
    ...icu,
  ];
}

export interface NodePlace {
  readonly name: string;
  readonly listen: Address;
  /** Where a replica streams from. */
  readonly upstream: Address | undefined;
}

/** The files, by name, that turn a fresh data directory into this node's. */
export function nodeFiles(spec: ClusterSpec, { name, listen, upstream }: NodePlace): Record<string, string> {
  const { user, password } = spec.credentials;
  const settings: Settings = {
    ...DEFAULTS,
    ...(spec.certificate && { ssl: 'on' }),
    ...spec.settings,
    cluster_name: name,
    listen_addresses: listen.host,
    port: String(listen.port),
    ...(upstream && {
      primary_conninfo: `host=${upstream.host} port=${upstream.port} user=${user} password=${password} sslmode=disable`,
    }),
  };
  return {
    [SETTINGS_FILE]: Object.entries(settings)
      .map(([key, value]) => `${key} = ${quote(value)}\n`)
      .join(''),
    'pg_hba.conf': ACCESS_RULES,
    ...(upstream && { 'standby.signal': '' }),
    ...(spec.certificate && { 'server.crt': spec.certificate.pem, 'server.key': spec.certificate.keyPem }),
  };
}

function quote(value: string): string {
  return `'${String(value).replace(/['\\]/g, '$&$&').replaceAll('\n', '\\n')}'`;
}
