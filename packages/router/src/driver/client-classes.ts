import Module from 'node:module';

export type Method = (this: object, ...args: unknown[]) => unknown;

/** The client class of one copy of pg. */
export interface ClientClass {
  readonly prototype: Record<string, Method | undefined>;
  /** It uses libpq. */
  readonly isNative: boolean;
  /** That copy's `pg.defaults`. */
  readonly defaults: { readonly parseInputDatesAsUTC?: boolean };
  /** That copy's `pg.DatabaseError`, which early versions lack. */
  readonly DatabaseError: object | undefined;
}

const CLIENT_FILE = /[\\/]lib[\\/](native[\\/])?client\.js$/;

/**
 * Tells of each copy of pg that has been loaded, and of each that is loaded later. `import` loads pg's CommonJS files
 * in the same way as `require`. A copy is known by its shape, since it may be installed under any name.
 */
export function watchClientClasses(found: (client: ClientClass) => void): void {
  const seen = new WeakSet<object>();
  const look = (module: NodeJS.Module | undefined): void => {
    const file = CLIENT_FILE.exec(module?.filename ?? '');
    const prototype = file && (module?.exports as Partial<ClientClass> | null | undefined)?.prototype;
    if (!module || !prototype || !Object.hasOwn(prototype, '_pulseQueryQueue') || seen.has(prototype)) return;
    seen.add(prototype);
    const isNative = file[1] !== undefined;
    const defaults = module.children.find(({ filename }) => /[\\/]defaults\.js$/.test(filename))?.exports as unknown;
    found({ prototype, isNative, defaults: defaults ?? {}, DatabaseError: errorClassOf(module) });
  };
  const loader = Module.prototype as unknown as { load: (this: NodeJS.Module, ...args: unknown[]) => unknown };
  const { load } = loader;
  loader.load = function (...args) {
    const result = load.apply(this, args);
    look(this);
    return result;
  };
  Object.values(Module.createRequire(__filename).cache).forEach(look);
}

function errorClassOf(module: NodeJS.Module): object | undefined {
  try {
    return (module.require('pg-protocol') as { DatabaseError?: object }).DatabaseError;
  } catch {
    return undefined;
  }
}
