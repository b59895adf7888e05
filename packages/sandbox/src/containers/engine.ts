import { YardError } from '@pgyard/errors';
import type * as Testcontainers from 'testcontainers';

const DEFAULT_IMAGE = 'postgres:18';

export interface Engine {
  readonly library: typeof Testcontainers;
  readonly client: Testcontainers.ContainerRuntimeClient;
  readonly image: string;
}

/** Finds the container engine, and pulls the image if the engine lacks it. */
export async function connectToEngine(): Promise<Engine> {
  // Loaded late, because it is not among the packages that users install.
  const library = await import('testcontainers').catch(
    unavailable('the container back end needs the package testcontainers', 'install it, or unset PGYARD_SANDBOX.'),
  );
  const client = await library
    .getContainerRuntimeClient()
    .catch(
      unavailable(
        'no container engine answers',
        'start Docker or point DOCKER_HOST at an engine on this machine. `npm test` needs none.',
      ),
    );
  const image = process.env.PGYARD_TEST_IMAGE || DEFAULT_IMAGE;
  await client.image.pull(library.ImageName.fromString(image)).catch((cause: unknown) => {
    throw new YardError(
      'PGYARD_SANDBOX_NO_IMAGE',
      `the image ${image} is not on this machine and could not be pulled: ${String(cause)}`,
      'set PGYARD_TEST_IMAGE to a PostgreSQL image that the engine has or can pull.',
      { cause },
    );
  });
  return { library, client, image };
}

function unavailable(message: string, hint: string): (cause: unknown) => never {
  return (cause) => {
    throw new YardError('PGYARD_SANDBOX_NO_ENGINE', `${message}.`, hint, { cause });
  };
}
