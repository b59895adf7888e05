import { groupBy } from '@pgyard/errors';
import { claimTableName, type CrossingKey, type KeyAction } from '@pgyard/shard-map/internal';
import type { Transaction } from '../../session/transaction';
import type { KeyEvent, ServerFacts } from '../../session/transaction-work';
import { CrossingKeyCheck } from './crossing-key';
import type { FollowUp } from './follow-up';
import { distinctRows } from './match-values';

/** Events of one kind under one foreign key. */
type Group = readonly [KeyEvent, ...KeyEvent[]];

/** For each key: its place among a server's triggers, and how many tables its own table leads to. */
const ORDER_SQL = `
  select (select pg_catalog.min(tgname::pg_catalog.text collate "C") from pg_catalog.pg_trigger where tgconstraint = k.oid and tgrelid = confrelid),
    (with recursive reached(oid) as (
      select conrelid union select f.confrelid from reached join pg_catalog.pg_constraint f on f.conrelid = reached.oid and f.contype = 'f')
    select pg_catalog.count(*) from reached)
  from rows from (pg_catalog.unnest($1::pg_catalog.text[]), pg_catalog.unnest($2::pg_catalog.name[])) with ordinality wanted(child, name, at)
  left join pg_catalog.pg_constraint k on conrelid = pg_catalog.to_regclass(child) and conname = name order by at`;

function actionOf({ kind, key }: KeyEvent): KeyAction | 'point' {
  return kind === 'point' ? kind : kind === 'delete' ? key.onDelete : key.onUpdate;
}

/** Whether SET CONSTRAINTS can put it off. RESTRICT and the actions never wait. */
export function mayBeDeferred(event: KeyEvent): boolean {
  return ['point', 'no action'].includes(actionOf(event));
}

/** Checks the foreign keys that cross shards, and runs their actions. What those change in turn is logged anew. */
export async function enforceKeys(
  followUp: FollowUp,
  transaction: Transaction,
  events: readonly KeyEvent[],
  server: ServerFacts,
): Promise<void> {
  const groups = [...groupBy(events, ({ id, kind }) => `${id} ${kind}`).values()];
  const ofParents = groups.filter(([{ kind }]) => kind !== 'point');
  const ofChildren = groups.filter(([{ kind }]) => kind === 'point');
  for (const group of [...(await inServerOrder(followUp, ofParents)), ...ofChildren])
    await enforce(new CrossingKeyCheck(followUp, transaction, group[0].key, server), group);
}

function enforce(check: CrossingKeyCheck, group: Group): Promise<void> {
  const [{ kind, key }] = group;
  const rows = distinctRows(group.map(({ values }) => values));
  const action = actionOf(group[0]);
  switch (action) {
    case 'point':
      return check.requireParents(rows);
    case 'no action':
    case 'restrict':
      return check.requireNoChildren(rows, action === 'restrict');
    case 'cascade':
      if (kind === 'delete') return check.deleteChildren(rows);
      return check.updateChildren(group.map(({ values, becomes = [] }) => [values, becomes]));
    case 'set null':
    case 'set default': {
      const columns = kind === 'delete' ? key.setColumns : key.child.columns;
      return check.resetChildren(rows, columns, action === 'set null' ? 'NULL' : 'DEFAULT');
    }
  }
}

/**
 * A server goes through a parent's keys before it follows any of their cascades, whereas each action here is a whole
 * statement. So for each parent the checks come first, unless an action on the same table precedes them, and a table is
 * emptied before those that it points to.
 */
async function inServerOrder({ session }: FollowUp, groups: readonly Group[]): Promise<Group[]> {
  if (groups.length < 2) return [...groups];
  const tableOf = ({ schema, name }: CrossingKey['child']): string => claimTableName(schema, name);
  const keys = groups.map(([{ key }]) => key);
  const facts = await session.schema.ask(
    ORDER_SQL,
    [keys.map(({ child }) => tableOf(child)), keys.map(({ name }) => name)],
    true,
  );
  const steps = groups.map((group, at) => {
    const [{ key }] = group;
    const action = actionOf(group[0]);
    const [trigger, reach] = [facts[at]?.[0] ?? '', Number(facts[at]?.[1])];
    const isCheck = action === 'no action' || action === 'restrict';
    return { group, action, trigger, reach, isCheck, child: tableOf(key.child), parent: tableOf(key.parent) };
  });
  return [...groupBy(steps, ({ parent }) => parent).values()].flatMap((own) => {
    const phaseOf = (step: (typeof steps)[number]): number => {
      if (!step.isCheck) return step.action === 'cascade' ? 2 : 1;
      return own.some(({ isCheck, child, trigger }) => !isCheck && child === step.child && trigger < step.trigger)
        ? 3
        : 0;
    };
    const inOrder = own.toSorted(
      (a, b) => phaseOf(a) - phaseOf(b) || (a.isCheck ? 0 : b.reach - a.reach) || (a.trigger < b.trigger ? -1 : 1),
    );
    return inOrder.map(({ group }) => group);
  });
}
