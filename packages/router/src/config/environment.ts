import { YardError } from '@pgyard/errors';
import type { PoolConfig } from './options';

type Environment = Readonly<Record<string, string | undefined>>;

const SWITCHES: ReadonlyMap<string, boolean> = new Map([
  ...['1', 'true', 'on', 'yes'].map((word) => [word, true] as const),
  ...['0', 'false', 'off', 'no'].map((word) => [word, false] as const),
]);

/** The pool options that PGYARD_OPTIONS, PGYARD_REPLICAS and PGYARD_SHARDING give. No error repeats a value. */
export function optionsFromEnvironment(env: Environment): PoolConfig {
  const [json, urls, word] = [env.PGYARD_OPTIONS?.trim(), env.PGYARD_REPLICAS?.trim(), env.PGYARD_SHARDING?.trim()];
  const sharding = word ? SWITCHES.get(word.toLowerCase()) : undefined;
  if (word && sharding === undefined) throw invalid('PGYARD_SHARDING', '1 or 0');
  // A URL may hold a comma, so only one that the next URL follows is a separator.
  const replicas = urls?.split(/[\s,]+(?=postgres(?:ql)?:\/\/|$)/i).filter(Boolean) ?? [];
  if (!replicas.every((url) => /^postgres(ql)?:\/\//i.test(url)))
    throw invalid('PGYARD_REPLICAS', 'URLs such as postgres://host:5432, with commas between them');
  return {
    ...(json && objectIn(json)),
    ...(replicas.length > 0 && { replicas }),
    ...(sharding !== undefined && { sharding }),
  };
}

function objectIn(json: string): object {
  let value: unknown;
  try {
    value = JSON.parse(json);
  } catch {
    value = undefined;
  }
  if (typeof value === 'object' && value !== null && !Array.isArray(value)) return value;
  throw invalid('PGYARD_OPTIONS', 'pool options as one JSON object, such as {"consistency":"strong"}');
}

function invalid(name: string, expected: string): YardError {
  return new YardError('PGYARD_OPTION_INVALID', `the variable ${name} is not valid.`, `give ${expected}.`);
}
