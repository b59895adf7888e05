import {
  isLossy,
  OUTPUT_SETTINGS_SQL,
  overlayRoute,
  unsupported,
  type OutputSettings,
  type Route,
} from '@pgyard/planner';
import type pg from 'pg';
import { TEXT_ROWS, type TextRows } from '../../driver/connection';
import type { Job } from '../../session/job';
import type { Session } from '../../session/session';
import type { Runner } from './runner';

export interface TextResult {
  readonly rows: TextRows;
  readonly fields: pg.FieldDef[];
}

/** Runs a statement of ours as the caller's, to get values that a server will read back. */
export async function readText(
  session: Session,
  job: Job,
  runner: Runner,
  { text, values }: { text: string; values: unknown[] | undefined },
  target: Route['target'] = 'primary',
): Promise<TextResult> {
  const exactDespite = await lossySettings(session);
  return readRows(session, job, runner, { text, values, options: TEXT_ROWS, exactDespite }, target);
}

/** Runs the caller's request with these changes, on all the shards that it needs. */
export async function readRows(
  session: Session,
  { request, route }: Job,
  runner: Runner,
  changes: Pick<Job['request'], 'text' | 'values' | 'options' | 'exactDespite'>,
  target: Route['target'] = 'primary',
): Promise<TextResult> {
  const whole = overlayRoute(route, { target, partial: false });
  const result = await runner.run(session, { ...request, ...changes, route: whole });
  return { rows: (result?.rows ?? []) as TextRows, fields: result?.fields ?? [] };
}

/** The client's settings, if they print some values inexactly. */
export async function lossySettings({ schema }: Session): Promise<OutputSettings | undefined> {
  const sql = `select ${OUTPUT_SETTINGS_SQL}, pg_catalog.current_setting('array_nulls')`;
  const [floatDigits, dateStyle, arrayNulls] = (await schema.ask(sql, [], false))[0] ?? [];
  if (arrayNulls === 'off') {
    throw unsupported(
      'this statement carries rows between servers in arrays, where array_nulls = off would turn NULL into text.',
      'turn array_nulls on.',
    );
  }
  const settings = { floatDigits: floatDigits ?? '', dateStyle: dateStyle ?? '' };
  return isLossy(settings) ? settings : undefined;
}
