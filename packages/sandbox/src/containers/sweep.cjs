const CLUSTER_LABEL = 'org.pgyard.cluster';

/**
 * Removes the containers and the network of one cluster.
 * @param {{ cluster: string }} remains
 */
async function sweep({ cluster }) {
  const { dockerode } = (await require('testcontainers').getContainerRuntimeClient()).container;
  const filters = { label: [`${CLUSTER_LABEL}=${cluster}`] };
  const containers = await dockerode.listContainers({ all: true, filters });
  // Docker 20.10 can deadlock when several containers leave one network at once.
  for (const { Id } of containers) await dockerode.getContainer(Id).remove({ force: true, v: true });
  for (const { Id } of await dockerode.listNetworks({ filters })) await dockerode.getNetwork(Id).remove();
}

module.exports = { CLUSTER_LABEL, sweep };
