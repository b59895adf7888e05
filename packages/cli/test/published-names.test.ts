import { FENCE } from '@pgyard/shard-map';
import { join } from 'node:path';
import ts from 'typescript';

// Users' programs import these names, so none may be removed. A new one is a promise too: add it here on purpose.
const ENTRY_POINTS = {
  'shard-map/src/index.ts': {
    current: `Batch DistributionDefinition InvalidMapError KeyBound KeyType MapDocument MapOptions MoveState Placement
      Queryable RangeDefinition RoutersOnly ShardDefinition ShardKey ShardMap ShardName ShardedPlacement Slice TableDefinition
      canonicalKey proposeAssignment readMap updateMap`,
    deprecated: `DECISION_SECRET FENCE GUARD_TRIGGER IS_STAMP_SQL ListedColumn ListedTable OWNERSHIP_CONSTRAINT
      REFERENCE_MODE REFERENCE_TRIGGER SQL_TYPES ShardIdentity UnenforceableConstraint compareKeys createCatalog
      equipShard equipTables followSequences installSupport isInIdSlices keyTypeOf lacksShardKey listedTables
      moveUnderWay readIdentity readMapVersion slicedIds splitNodeUrl stampClass supportFaults tablesToEquip
      unenforceableConstraints virtualShardOf writeIdentity writeOwnership`,
  },
  'replica-health/src/index.ts': {
    current: `FailoverEvent FailoverMonitor FailoverNode FailoverOptions FailoverStatus FenceRequest RejoinOptions
      RejoinResult SwitchoverOptions SwitchoverResult failoverStatus rejoin setFailoverPaused switchover`,
    deprecated: `BreakerState FENCED_SETTING Liveness Lsn NodeDefinition NodeHealth NodeMonitor Role ShardMonitor
      ShardMonitorOptions TIMELINE_SQL WalMark`,
  },
  'knex/src/index.ts': { current: 'KnexClient poolOf', deprecated: '' },
  'telemetry/src/prometheus.ts': { current: 'MetricsOptions collectMetrics', deprecated: '' },
  'telemetry/src/opentelemetry.ts': { current: 'TracingOptions traceStatements', deprecated: '' },
};

/** The compiler reads the file, since types are gone at run time. */
function exportsOf(file: string) {
  const program = ts.createProgram([file], { noLib: true, noResolve: true, types: [] });
  const checker = program.getTypeChecker();
  const symbols = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)!)!);
  const isDeprecated = (symbol: ts.Symbol) => symbol.declarations!.some((node) => ts.getJSDocDeprecatedTag(node));
  const names = (wanted: ts.Symbol[]) => wanted.map(({ name }) => name).sort();
  return {
    current: names(symbols.filter((symbol) => !isDeprecated(symbol))),
    deprecated: names(symbols.filter(isDeprecated)),
  };
}

test.each(Object.entries(ENTRY_POINTS))('%s exports the published names', (file, { current, deprecated }) => {
  const words = (text: string) => (text.match(/\w+/g) ?? []).sort();
  expect(exportsOf(join(__dirname, '../..', file))).toEqual({ current: words(current), deprecated: words(deprecated) });
});

test('the deprecated FENCE keeps its fields and their values', () => {
  expect(FENCE).toEqual({
    gate: 0x7067_7961_7264_6774n,
    stampPrefix: 0x7067,
    listenerClass: 0x7068_0000,
    channel: 'pgyard_move',
    pauseIsNear: '!',
    doubtAfterMs: 3000,
    evictAfterMs: 5000,
  });
});
