const { KnexClient } = require('pgyard/knex');

module.exports = {
  client: KnexClient,
  connection: {
    connectionString: process.env.DATABASE_URL,
    replicas: process.env.REPLICA_URLS?.split(','),
    sharding: process.env.SHARDING === 'on',
  },
};
