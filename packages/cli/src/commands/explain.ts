import { withClusterPool } from '@pgyard/admin';
import type { Command } from 'commander';

import { findCluster, UsageError, type Context, type SourceOptions } from '../io/context';
import { table } from '../io/output';

/** The command's own pool is new, and remembers no rows. */
const SEARCHES = {
  memory: 'on the shard where it was last seen',
  lookup: 'by the stored index, unless the pool remembers its shard',
  'every-shard': 'on every shard, unless the pool remembers its shard',
} as const;

export function addExplain(program: Command, context: Context): void {
  program
    .command('explain')
    .description('show where a statement would go and why, without running it')
    .argument('<sql>', 'the statement, as one argument')
    .argument('[values...]', 'the values of $1, $2 and so on')
    .action((sql: string, values: string[], _options, command: Command) =>
      explain(sql, values, command.optsWithGlobals<SourceOptions>(), context),
    );
}

async function explain(sql: string, values: string[], options: SourceOptions, context: Context): Promise<void> {
  if (sql.trim() === '') throw new UsageError('the statement is empty.', 'give the SQL as one argument, in quotes.');
  if (values.length > 0 && !sql.includes('$')) {
    throw new UsageError('values are given, but the statement takes none.', 'put the whole statement in quotes.');
  }
  const source = await findCluster(options, context.terminal);
  const plan = await withClusterPool(source, (pool) => pool.explain(sql, values));
  context.output.result(plan);
  context.output.lines(
    ...table([
      ['plan', plan.tier === undefined ? plan.kind : `${plan.kind}, tier ${plan.tier}`],
      ['shards', plan.shards.join(', ')],
      ['role', plan.role],
      ['reason', plan.reason],
      ...(plan.byId ? [['by id', `${plan.byId.column}, ${SEARCHES[plan.byId.foundBy]}`]] : []),
    ]),
    ...plan.steps.flatMap((step) => ['', `On ${step.shards.join(', ')}:`, step.sql.replace(/^/gm, '  ')]),
  );
}
