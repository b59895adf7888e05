import { parseAddress, type Environment, type NodeAddress } from '@pgyard/admin';

export interface GatewayLogin {
  readonly host: string;
  readonly port: number;
  readonly user: string;
  readonly password: string;
  readonly database: string;
}

/** They would lead past the gateway, ask it for what a private one does not offer, or route a second time. */
const DROPPED =
  /^(PG(HOSTADDR|SERVICE|SSL\w+|REQUIRE\w+|CHANNELBINDING|LOADBALANCEHOSTS)|PGYARD_(SHARDING|REPLICAS|OPTIONS))$/;
/** A URL's other parameters are for the tool, as Prisma's `schema` is. */
const OF_THE_CONNECTION =
  /^(host(addr)?|port|user|dbname|options|passfile|channel_binding|uselibpqcompat|(ssl|gss|require)\w*)=/;

/** The environment in which a program finds the gateway where it would have found the home shard. */
export function gatewayEnvironment(env: Environment, home: NodeAddress, login: GatewayLogin): Environment {
  const { host, port, user, password, database } = login;
  const base = `postgres://${encodeURIComponent(user)}:${password}@${host}:${port}/${encodeURIComponent(database)}`;
  const urlLike = ({ url }: NodeAddress): string => {
    const kept = (url.split('?')[1]?.split('&') ?? []).filter((parameter) => !OF_THE_CONNECTION.test(parameter));
    return kept.length > 0 ? `${base}?${kept.join('&')}` : base;
  };
  // Such as Prisma's DIRECT_URL. One for another role is left alone, since it would get this role's rights.
  const redirected = Object.entries(env).flatMap(([name, value]) => {
    if (DROPPED.test(name)) return [];
    const address = addressIn(value, env);
    const isHome = address?.location === home.location && (address.user ?? user) === user;
    return [[name, address && isHome ? urlLike(address) : value] as const];
  });
  return {
    ...Object.fromEntries(redirected),
    ...{ DATABASE_URL: urlLike(home), PGHOST: host, PGPORT: String(port), PGUSER: user, PGPASSWORD: password },
    ...{ PGDATABASE: database, PGSSLMODE: 'disable', PGGSSENCMODE: 'disable' },
  };
}

function addressIn(value: string | undefined, env: Environment): NodeAddress | undefined {
  try {
    return parseAddress(value ?? '', env);
  } catch {
    return undefined;
  }
}
