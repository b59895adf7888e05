import type { Environment } from '../nodes/node-address';
import { ConfigProblem, type FieldPath } from './config-problem';

/** Replaces each `${NAME}` in a URL. A value in the user, the password or a query parameter is percent-encoded. */
export function expandVariables(url: string, env: Environment, path: FieldPath): string {
  return url.replace(/\$\{([A-Za-z_]\w*)\}|\$\{/g, (_match, name: string | undefined, at: number) => {
    if (name === undefined) {
      throw new ConfigProblem(path, '"${" starts no variable.', 'write it as ${NAME}, with no default value.');
    }
    const value = env[name];
    if (value === undefined) {
      throw new ConfigProblem(path, `the environment variable ${name} is not set.`, `set ${name} and try again.`);
    }
    const before = url.slice(0, at);
    const inUserInfo = /:\/\/[^/@]*$/.test(before) && /^[^/]*@/.test(url.slice(at));
    // Colons stay, so that one variable can hold "user:password".
    return inUserInfo || /\?.*=[^&]*$/.test(before) ? encodeURIComponent(value).replaceAll('%3A', ':') : value;
  });
}
