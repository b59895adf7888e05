import type { Job } from '../../session/job';
import type { Session } from '../../session/session';
import type { Runner } from './runner';

/** Runs SAVEPOINT or one of its kin in the client's transaction. */
export type Control = (text: string) => Promise<unknown>;

export function controlOf(session: Session, { request }: Job, runner: Runner): Control {
  return (text) => runner.run(session, { ...request, text, values: undefined, options: undefined });
}

/** Runs `work` under a savepoint. After an error that `isExpected`, nothing of it is left and the transaction goes on. */
export async function undoneOn<T, E>(
  control: Control,
  name: string,
  isExpected: (error: unknown) => error is E,
  work: () => Promise<T>,
): Promise<{ result: T } | { error: E }> {
  await control(`savepoint ${name}`);
  let result: T;
  try {
    result = await work();
  } catch (error) {
    if (!isExpected(error)) throw error;
    await control(`rollback to ${name}; release ${name}`);
    return { error };
  }
  await control(`release ${name}`);
  return { result };
}
