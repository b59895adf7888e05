// What may import what. Each list of folders is in order, lowest first, and a folder imports only from those before
// it. `.` stands for the files that lie directly in the parent. docs/architecture.md says what each is for.

/** The other packages that each package may import. Each comes after all of those. */
const packages = {
  errors: [],
  connection: ['errors'],
  'shard-map': ['errors'],
  'replica-health': ['errors', 'connection'],
  sandbox: ['errors'],
  planner: ['errors', 'shard-map'],
  router: ['errors', 'shard-map', 'replica-health', 'planner'],
  knex: ['errors', 'router'],
  telemetry: ['errors', 'router'],
  gateway: ['errors', 'planner', 'router'],
  admin: ['errors', 'connection', 'shard-map', 'replica-health', 'router'],
  rebalancer: ['errors', 'connection', 'shard-map', 'replica-health', 'admin'],
  cli: ['errors', 'shard-map', 'replica-health', 'router', 'gateway', 'admin', 'rebalancer', 'sandbox'],
};

/** By package, or by a folder in its `src`. */
const folders = {
  'shard-map': 'keys map catalog support claims',
  'replica-health': '. failover',
  sandbox: '. containers local cluster',
  planner: 'sql schema analyse placement bind prune clock plan functions read write by-id ddl copy move prepare',
  router: 'config driver cluster session claims commit executors pipeline pool preload',
  'router/cluster': 'nodes freshness map claims rows schema events',
  'router/executors': 'prepared attempt single multiplex scatter related write by-id copy ddl explain .',
  gateway: '. protocol values session server',
  admin: '. nodes config cluster claims crossing init plan migrate watch dashboard doctor',
  rebalancer: '. cluster constraints plan replication check run fence batch commands',
  cli: 'io demo flags commands .',
  'cli/demo': 'scenes .',
};

/** These stand above all the folders of their package, and nothing in it imports them. */
const entryPoints = ['index', 'internal', 'main', 'prometheus', 'opentelemetry', 'register'];

module.exports = { packages, folders, entryPoints };
