import type { ShardMap, ShardName } from '@pgyard/shard-map';
import { splitNodeUrl } from '@pgyard/shard-map/internal';

import type { ClusterSource } from './find-home';
import { parseAddress, type NodeAddress } from '../nodes/node-address';

export interface ShardLayout {
  readonly name: ShardName;
  /** The one that is listed as the primary comes first. It may have another role by now. */
  readonly nodes: readonly [NodeAddress, ...NodeAddress[]];
}

/** The nodes of each shard, home shard first, with the credentials that a router would use for them. */
export function layoutOf(source: ClusterSource, home: NodeAddress, map: ShardMap | undefined): ShardLayout[] {
  const listed = source.kind === 'config' ? source.config.shards : [];
  if (!map && listed.length === 0) return [{ name: 'default', nodes: [home] }];
  if (!map) return listed.map(({ name, primary, replicas }) => ({ name, nodes: [primary, ...replicas] }));
  const shards = map.shards.toSorted((a, b) => Number(b.name === map.home) - Number(a.name === map.home));
  return shards.map(({ name, primary, replicas }) => {
    const own = listed.find((shard) => shard.name === name);
    const address = (url: string): NodeAddress => {
      const login = own?.replicas.find((replica) => replica.url === url) ?? own?.primary ?? home;
      const options = (login.url.split('?')[1] ?? '').split('&').filter((option) => !/^(host=|port=|$)/.test(option));
      return withLogin(url, login, options);
    };
    return { name, nodes: [address(primary), ...replicas.map(address)] };
  });
}

/** The server at one of the catalog's URLs, as the role of `login`. The URL's own user and options play no part. */
export function withLogin(url: string, login: NodeAddress, options = splitNodeUrl(login.url).login): NodeAddress {
  const node = parseAddress(splitNodeUrl(url).server, {});
  return {
    url: options.length === 0 ? node.url : `${node.url}${node.url.includes('?') ? '&' : '?'}${options.join('&')}`,
    location: node.location,
    user: login.user,
    password: login.password,
  };
}
