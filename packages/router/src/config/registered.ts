// On the global object, since the process may hold several copies of pgyard.
const REGISTERED = Symbol.for('pgyard.registered');

/** Whether `pgyard/register` has made pg's own clients route. */
export function isRegistered(): boolean {
  return REGISTERED in globalThis;
}

export function markRegistered(): void {
  Object.defineProperty(globalThis, REGISTERED, { value: true });
}
