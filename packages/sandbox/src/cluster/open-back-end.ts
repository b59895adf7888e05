import { YardError } from '@pgyard/errors';
import type { BackEnd, ClusterSpec } from '../back-end';
import { ContainerBackEnd } from '../containers/container-back-end';
import { LocalBackEnd } from '../local/local-back-end';
import type { Ports } from '../ports';

/** The environment chooses, so that a test is written once and runs on both. */
export function openBackEnd(spec: ClusterSpec, ports: Ports): Promise<BackEnd> {
  const kind = process.env.PGYARD_SANDBOX || 'local';
  if (kind === 'local') return LocalBackEnd.open(spec, ports);
  if (kind === 'containers') return ContainerBackEnd.open(spec, ports);
  throw new YardError(
    'PGYARD_SANDBOX_USAGE',
    `PGYARD_SANDBOX is "${kind}", which names no back end.`,
    'set it to "local" or "containers", or unset it.',
  );
}
