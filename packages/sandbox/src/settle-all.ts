/** Like `Promise.all`, but fails only when all have finished, so that clean-up cannot race with work under way. */
export async function settleAll<T>(work: readonly Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(work);
  return Promise.all(work);
}
