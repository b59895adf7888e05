import { cast, deparse, rewrite, select, target, typeNameOf, unsupported } from '@pgyard/planner';
import type { Node } from 'libpg-query';
import pg from 'pg';
import { unnamed } from '../driver/query-options';
import { notInSubmittable, type Request } from '../session/request';
import type { Call } from './call';

/**
 * With sharding, SQL PREPARE runs on the home shard alone. EXECUTE becomes the prepared query with its arguments as
 * parameters, which is then planned like any other. Undefined for another kind of statement, or later if there is no
 * such statement, as the server will say.
 */
export function expandExecute(call: Call): Promise<Request | undefined> | undefined {
  const { action } = call.statement;
  return action.kind === 'execute' && call.route.shard === undefined
    ? expand(call, action.name, action.args)
    : undefined;
}

async function expand({ session, request }: Call, name: string, args: readonly Node[]): Promise<Request | undefined> {
  const stored = session.prepared.get(name)?.action;
  const literal = pg.escapeLiteral(name);
  const rows = await session.schema.ask(
    `select pg_catalog.unnest(parameter_types), true from pg_catalog.pg_prepared_statements where name = ${literal}
     union all select null, false from pg_catalog.pg_prepared_statements where name = ${literal}`,
    [],
    true,
  );
  if (rows.length === 0) return undefined;
  const types = rows.flatMap(([type]) => type ?? []);
  if (types.length !== args.length) return undefined;
  const typed = (node: Node, index: number): Node => cast(node, typeNameOf(types[index] ?? ''));
  const text =
    stored?.kind === 'prepare' &&
    deparse(
      rewrite(stored.query, (node) => ('ParamRef' in node ? typed(node, (node.ParamRef.number ?? 0) - 1) : undefined)),
    );
  const evaluation = deparse({
    SelectStmt: select({ targetList: args.map((arg, index) => target(typed(arg, index))) }),
  });
  if (!text || !evaluation) {
    throw unsupported(
      `pgyard cannot plan the prepared statement "${name}".`,
      'send the query itself, with parameters.',
    );
  }
  const [values = []] = args.length > 0 ? await session.schema.ask(evaluation, request.values ?? [], true) : [];
  if (request.submittable) throw notInSubmittable('EXECUTE');
  return { ...request, text, values, options: unnamed(request.options) };
}
