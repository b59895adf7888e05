# Prometheus rules for the metrics of pgyard/prometheus. Each process reports for itself, so most take the worst view.
groups:
  - name: pgyard
    rules:
      - alert: PgyardNoPrimary
        expr: min by (job, pool, shard) (sum without (node) (pgyard_node_primary)) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A process has no primary for shard {{ $labels.shard }}. Run "pgyard status".

      - alert: PgyardOutcomeUnknown
        expr: sum by (job, pool) (increase(pgyard_statement_errors_total{code="PGYARD_OUTCOME_UNKNOWN"}[10m])) > 0
        labels: { severity: critical }
        annotations:
          summary: Some writes may or may not have taken effect. Look for PGYARD_OUTCOME_UNKNOWN in the application's log.

      - alert: PgyardNodeDown
        expr: min by (job, pool, shard, node) (pgyard_node_up) == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Node {{ $labels.node }} of shard {{ $labels.shard }} does not answer. Run "pgyard doctor".

      - alert: PgyardReplicaUnused
        expr: max by (job, pool, shard, node) (pgyard_node_up - pgyard_node_in_rotation - pgyard_node_draining) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Node {{ $labels.node }} answers but gets no reads. "pgyard status" says why.

      - alert: PgyardReplicaLagging
        expr: max by (job, pool, shard, node) (pgyard_replica_lag_seconds) > 5
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Replica {{ $labels.node }} lags by {{ $value | humanizeDuration }}. Run "pgyard doctor".

      - alert: PgyardReadsFallingBack
        expr: |
          sum by (job, pool, shard) (rate(pgyard_fallbacks_total[5m]))
            / sum by (job, pool, shard) (rate(pgyard_reads_total[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over a quarter of the reads of shard {{ $labels.shard }} fall back. See the cause in pgyard_fallbacks_total.

      # Bad data, broken constraints and serialisation failures are the application's to handle.
      - alert: PgyardStatementsFailing
        expr: |
          sum by (job, pool) (rate(pgyard_statement_errors_total{code!~"(22|23|40|P0)..."}[5m]))
            / sum by (job, pool) (rate(pgyard_statement_duration_seconds_count[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Over 5% of statements fail. See the code in pgyard_statement_errors_total.

      - alert: PgyardNodeSlow
        expr: |
          histogram_quantile(0.99, sum by (job, pool, shard, node, le) (rate(pgyard_node_duration_seconds_bucket[5m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 1% of the statements on {{ $labels.node }} take more than 1 s. Run "pgyard doctor".

      - alert: PgyardPoolExhausted
        expr: min_over_time(pgyard_pool_waiting[2m]) > 0
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: Callers keep waiting for a client. Look for clients that are never released, or raise max.

      - alert: PgyardMapStale
        expr: max by (job, pool) (pgyard_map_version offset 2m) > min by (job, pool) (pgyard_map_version)
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: A process routes by an old map. Check that it can reach the home shard.

      - alert: PgyardFailover
        expr: max by (job, pool) (increase(pgyard_promotions_total[10m])) > 0
        labels: { severity: info }
        annotations:
          summary: A replica has become a primary. "pgyard dashboard" shows the steps.
