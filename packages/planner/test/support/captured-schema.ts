import { readNamedObjects } from '../../src/schema/named-objects';
import { SchemaSnapshot } from '../../src/schema/schema-snapshot';
import { CAPTURE_AGAIN, readCapture } from './capture';

const SEARCH_PATH = ['pg_temp_1', 'pg_catalog', 'public'];
let captured;

/** What a router would have looked up for these names: their objects, and all that those use. Needs the parser. */
export function capturedSchema(names: readonly string[], searchPath = SEARCH_PATH) {
  captured ??= readNamedObjects(
    JSON.stringify(Object.entries(readCapture()).map(([name, objects]) => ({ name, ...objects }))),
  );
  const found = new Map();
  const wanted = new Set(names);
  for (const name of wanted) {
    const objects = captured.find((candidate) => candidate.name === name);
    if (!objects) throw new Error(`The captured schema lacks the name "${name}". Capture it again: ${CAPTURE_AGAIN}`);
    found.set(name, objects);
    for (const used of objects.uses) wanted.add(used);
  }
  return new SchemaSnapshot(found, searchPath);
}
