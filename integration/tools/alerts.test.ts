import { spawnSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { Pool } from '@pgyard/router';
import { Registry } from 'prom-client';

import { collectMetrics } from '../../packages/telemetry/src/prometheus';

const RULES = join(__dirname, '..', '..', 'docs', 'alerts.yml');
const rules = readFileSync(RULES, 'utf8');

const HEALTHY = {
  'pgyard_node_primary{shard="a",node="a"}': '1x30',
  'pgyard_node_primary{shard="a",node="a1"}': '0x30',
  'pgyard_node_up{shard="a",node="a1"}': '1x30',
  'pgyard_node_in_rotation{shard="a",node="a1"}': '1x30',
  'pgyard_node_draining{shard="a",node="a1"}': '0x30',
  'pgyard_replica_lag_seconds{shard="a",node="a1"}': '0.3x30',
  'pgyard_reads_total{shard="a",role="replica"}': '0+100x30',
  'pgyard_fallbacks_total{shard="a",cause="behind"}': '0+5x30',
  'pgyard_statement_duration_seconds_count{kind="read"}': '0+100x30',
  'pgyard_statement_errors_total{code="23505"}': '0+20x30',
  'pgyard_statement_errors_total{code="PGYARD_OUTCOME_UNKNOWN"}': '0x30',
  'pgyard_node_duration_seconds_bucket{node="a",le="1"}': '0+100x30',
  'pgyard_node_duration_seconds_bucket{node="a",le="2.5"}': '0+100x30',
  'pgyard_node_duration_seconds_bucket{node="a",le="+Inf"}': '0+100x30',
  pgyard_pool_waiting: '0x30',
  // A move is under way, and one process is always a version behind.
  'pgyard_map_version{instance="1"}': '2+1x30',
  'pgyard_map_version{instance="2"}': '1+1x30',
  pgyard_promotions_total: '0x30',
};

const FAULTS = {
  PgyardNoPrimary: { 'pgyard_node_primary{shard="a",node="a"}': '0x30' },
  PgyardOutcomeUnknown: { 'pgyard_statement_errors_total{code="PGYARD_OUTCOME_UNKNOWN"}': '0x25 1x5' },
  PgyardNodeDown: { 'pgyard_node_up{shard="a",node="a1"}': '0x30' },
  PgyardReplicaUnused: { 'pgyard_node_in_rotation{shard="a",node="a1"}': '0x30' },
  PgyardReplicaLagging: { 'pgyard_replica_lag_seconds{shard="a",node="a1"}': '9x30' },
  PgyardReadsFallingBack: { 'pgyard_fallbacks_total{shard="a",cause="behind"}': '0+50x30' },
  PgyardStatementsFailing: { 'pgyard_statement_errors_total{code="PGYARD_NO_PRIMARY"}': '0+10x30' },
  PgyardNodeSlow: { 'pgyard_node_duration_seconds_bucket{node="a",le="1"}': '0+90x30' },
  PgyardPoolExhausted: { pgyard_pool_waiting: '4x30' },
  PgyardMapStale: { 'pgyard_map_version{instance="2"}': '1x30' },
  PgyardFailover: { pgyard_promotions_total: '0x25 1x5' },
};

function promtool(args, input?) {
  const { error, status, stdout, stderr } = spawnSync('promtool', args, { input, encoding: 'utf8' });
  if (status !== 0) throw new Error(`promtool ${args.join(' ')}: ${error?.message ?? stdout + stderr}`);
  return stdout;
}

test('each rule fires for its own fault, and none for a healthy cluster', () => {
  expect(promtool(['check', 'rules', RULES])).toContain(`${Object.keys(FAULTS).length} rules found`);
  const tests = [[undefined, {}], ...Object.entries(FAULTS)].map(([alert, fault]) => ({
    interval: '1m',
    input_series: Object.entries({ ...HEALTHY, ...fault }).map(([series, values]) => ({ series, values })),
    promql_expr_test: [
      {
        expr: 'count by (alertname) (ALERTS{alertstate="firing"})',
        eval_time: '30m',
        exp_samples: alert ? [{ labels: `{alertname="${alert}"}`, value: 1 }] : [],
      },
    ],
  }));
  const directory = mkdtempSync(join(tmpdir(), 'pgyard-alerts-'));
  try {
    writeFileSync(join(directory, 'tests.yml'), JSON.stringify({ rule_files: [RULES], tests }));
    expect(promtool(['test', 'rules', join(directory, 'tests.yml')])).toContain('SUCCESS');
  } finally {
    rmSync(directory, { recursive: true });
  }
});

test('the metrics pass the linter, and the rules use no others', async () => {
  const registry = new Registry();
  collectMetrics(new Pool(), { registry });
  promtool(['check', 'metrics'], await registry.metrics());
  const used = rules.match(/pgyard_\w+/g).map((name) => name.replace(/_(count|bucket)$/, ''));
  expect(used.filter((name) => !registry.getSingleMetric(name))).toEqual([]);
});
