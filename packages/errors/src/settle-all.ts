/** Like `Promise.all`, but it throws only once nothing is under way any more, and then the first error in the list. */
export async function settleAll<T>(work: readonly Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(work);
  return Promise.all(work);
}
