# A cluster to try pgyard on: shards a and b, each a primary with a streaming replica, and c, an empty spare.
# pgyard.json describes it. Its password is public, so its ports are open to this machine only.

x-node: &node
  image: ${PGYARD_TEST_IMAGE:-postgres:18}
  user: postgres
  stop_signal: SIGINT
  # A node with UPSTREAM starts as a copy of that primary. A data directory gets its name only when it is complete.
  entrypoint:
    - sh
    - -ec
    - |
      export PGDATA=/var/lib/postgresql/pgyard
      if [ ! -d "$$PGDATA" ]; then
        rm -rf "$$PGDATA.new"
        if [ -n "$$UPSTREAM" ]; then
          PGPASSWORD=pgyard pg_basebackup --host="$$UPSTREAM" --pgdata="$$PGDATA.new" --checkpoint=fast \
            --write-recovery-conf
        else
          echo pgyard >/tmp/password
          initdb --pgdata="$$PGDATA.new" --encoding=UTF8 --locale=C.UTF-8 --pwfile=/tmp/password \
            --auth-local=trust --auth-host=scram-sha-256
          printf 'host %s all all scram-sha-256\n' all replication >>"$$PGDATA.new/pg_hba.conf"
          echo "$$TABLES" | postgres --single -j -D "$$PGDATA.new" -c exit_on_error=on postgres >/dev/null
        fi
        mv "$$PGDATA.new" "$$PGDATA"
      fi
      exec postgres -c listen_addresses='*' -c cluster_name="$$NODE" \
        -c wal_level=logical -c wal_keep_size=512MB -c max_prepared_transactions=100
  healthcheck:
    test: [CMD, pg_isready, --host=127.0.0.1]
    interval: 2s
    timeout: 5s
    retries: 60

x-tables: &tables |
  CREATE TABLE customer (customer_id integer PRIMARY KEY, name text NOT NULL);
  CREATE TABLE invoice (
    customer_id integer REFERENCES customer,
    invoice_id integer,
    total numeric(10, 2) NOT NULL,
    PRIMARY KEY (customer_id, invoice_id)
  );

services:
  a:
    <<: *node
    environment: { NODE: a, TABLES: *tables }
    ports: ['127.0.0.1:5441:5432']
    volumes: ['a:/var/lib/postgresql']
  a1:
    <<: *node
    environment: { NODE: a1, UPSTREAM: a }
    ports: ['127.0.0.1:5442:5432']
    volumes: ['a1:/var/lib/postgresql']
    depends_on: { a: { condition: service_healthy } }
  b:
    <<: *node
    environment: { NODE: b, TABLES: *tables }
    ports: ['127.0.0.1:5443:5432']
    volumes: ['b:/var/lib/postgresql']
  b1:
    <<: *node
    environment: { NODE: b1, UPSTREAM: b }
    ports: ['127.0.0.1:5444:5432']
    volumes: ['b1:/var/lib/postgresql']
    depends_on: { b: { condition: service_healthy } }
  c:
    <<: *node
    environment: { NODE: c }
    ports: ['127.0.0.1:5445:5432']
    volumes: ['c:/var/lib/postgresql']

volumes: { a: {}, a1: {}, b: {}, b1: {}, c: {} }
