// Starts one server before the tests, so that a missing engine, image or binary fails the run once and clearly, and so
// that the output says what the tests ran on.
import { startCluster } from '../dist/sandbox/index.js';

try {
  const cluster = await startCluster({ shards: { a: { replicas: 0 } } });
  const { rows } = await cluster.node('a').query('SHOW server_version');
  await cluster.stop();
  console.error(`Back end: ${cluster.backEnd}, PostgreSQL ${rows[0].server_version}, Node.js ${process.version}`);
} catch (error) {
  console.error(error.hint ? `${error.code}: ${error.message}\nhint: ${error.hint}` : error);
  process.exit(1);
}
