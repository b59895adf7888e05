import { YardError } from '@pgyard/errors';

const ONE_SHARD = 'limit the statement to one shard, by its shard key or with route.key';

/** Each kind of SELECT that cannot be answered exactly over several shards. docs/queries.md has a row for each. */
const REFUSALS = {
  locking: {
    code: 'PGYARD_SCATTER_LOCK',
    hint: `select the keys first and lock those rows in a second statement, or ${ONE_SHARD}`,
  },
  irreplaceable: { code: 'PGYARD_SCATTER_TABLE', hint: `leave that out, give the table an alias, or ${ONE_SHARD}` },
  policy: {
    code: 'PGYARD_SCATTER_POLICY',
    hint: `let the policy read only reference tables and rows with the same shard key, or ${ONE_SHARD}`,
  },
  viewRights: { code: 'PGYARD_SCATTER_VIEW', hint: `set security_invoker on the view, or ${ONE_SHARD}` },
  writes: { code: 'PGYARD_SCATTER_WRITE', hint: `read and write in separate statements, or ${ONE_SHARD}` },
  syntax: { code: 'PGYARD_SCATTER_SYNTAX', hint: `say it another way, or ${ONE_SHARD}` },
} as const;

export function refusal(kind: keyof typeof REFUSALS, why: string, wayOut?: string): YardError {
  const { code, hint } = REFUSALS[kind];
  return new YardError(
    code,
    `this SELECT needs several shards, and ${why}.`,
    `${wayOut ?? hint} (docs/queries.md#what-is-refused).`,
  );
}
