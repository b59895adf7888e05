import { KEY_TYPES, type KeyType } from '../keys/key';
import { InvalidMapError, type FieldPath } from './invalid-map-error';
import {
  HASH_DISTRIBUTION,
  type MapDocument,
  type TableDefinition,
  type ShardDefinition,
  type ShardName,
} from './map-document';

const MAX_VIRTUAL_SHARDS = 65_536;
const MAX_SHARDS = 1024;
const MAX_PARENT_LEVELS = 64;
// Short and plain, so that a name fits into those of slots, publications and prepared transactions.
const SHARD_NAME = /^[A-Za-z0-9][A-Za-z0-9_-]{0,31}$/;

export function checkVirtualShards(count: number): void {
  if (Number.isInteger(count) && count >= 1 && count <= MAX_VIRTUAL_SHARDS && (count & (count - 1)) === 0) return;
  const problem = `${count} is not a power of two from 1 to ${MAX_VIRTUAL_SHARDS}.`;
  throw new InvalidMapError(['virtualShards'], problem, 'use 1024, which suits up to 32 shards.');
}

export function checkWeights(shards: readonly Pick<ShardDefinition, 'name' | 'weight'>[]): void {
  if (shards.length === 0 || shards.length > MAX_SHARDS) {
    throw new InvalidMapError(['shards'], `there are ${shards.length} shards.`, `list from 1 to ${MAX_SHARDS}.`);
  }
  const seen = new Set<ShardName>();
  for (const { name, weight } of shards) {
    if (!SHARD_NAME.test(name)) {
      const hint = 'use up to 32 letters, digits, "_" and "-", starting with a letter or digit.';
      throw new InvalidMapError(['shards', name], 'this is not a valid shard name.', hint);
    }
    if (seen.has(name)) throw new InvalidMapError(['shards', name], 'this shard is listed twice.', 'rename one.');
    seen.add(name);
    if (!Number.isFinite(weight) || weight < 0) {
      throw new InvalidMapError(['shards', name, 'weight'], `${weight} is not a weight.`, 'give a number, 0 or more.');
    }
  }
  if (shards.every(({ weight }) => weight === 0)) {
    throw new InvalidMapError(['shards'], 'every weight is 0.', 'give at least one shard a weight above 0.');
  }
}

/** Checks what the parts of a map say about each other. Each distribution checks its own keys. */
export function checkMap(document: MapDocument): void {
  checkVirtualShards(document.assignment.length);
  checkWeights(document.shards);
  for (const { name, primary, replicas } of document.shards) {
    checkNoPassword(primary, ['shards', name, 'primary']);
    replicas.forEach((replica, index) => checkNoPassword(replica, ['shards', name, 'replicas', index]));
  }

  const shards = new Set(document.shards.map((shard) => shard.name));
  const checkShard = (shard: ShardName, path: FieldPath): void => {
    if (shards.has(shard)) return;
    throw new InvalidMapError(path, `there is no shard "${shard}".`, `use one of: ${[...shards].join(', ')}.`);
  };
  checkShard(document.home, ['home']);
  for (const owner of document.assignment) checkShard(owner, ['assignment']);
  for (const { shard, keyType } of document.pinnedKeys) {
    checkShard(shard, ['pinnedKeys']);
    checkKeyType(keyType, ['pinnedKeys']);
  }

  const distributions = new Set([HASH_DISTRIBUTION]);
  for (const definition of document.distributions) {
    const path = ['distributions', definition.name];
    if (distributions.has(definition.name)) throw new InvalidMapError(path, 'this name is taken.', 'choose another.');
    distributions.add(definition.name);
    checkKeyType(definition.keyType, [...path, 'keyType']);
    if (definition.kind === 'range') {
      definition.ranges.forEach(({ shard }, index) => checkShard(shard, [...path, 'ranges', index, 'shard']));
    } else {
      for (const { shard } of definition.entries) checkShard(shard, [...path, 'list', shard]);
      if (definition.default !== undefined) checkShard(definition.default, [...path, 'default']);
    }
  }
  checkTables(document, distributions);
  for (const table of document.tables) checkParents(table, document.tables);
}

function checkTables({ tables }: MapDocument, distributions: ReadonlySet<string>): void {
  const seen = new Set<string>();
  for (const { schema, name, placement } of tables) {
    const path = ['tables', labelOf({ schema, name })];
    const identity = JSON.stringify([schema, name]);
    if (seen.has(identity)) throw new InvalidMapError(path, 'this table is listed twice.', 'keep one entry.');
    seen.add(identity);
    if (!['home', 'reference', 'sharded'].includes(placement.kind)) {
      throw new InvalidMapError(path, `"${placement.kind}" is not a placement.`, 'use home, reference or sharded.');
    }
    if (placement.kind === 'sharded' && !distributions.has(placement.distribution)) {
      const problem = `there is no distribution "${placement.distribution}".`;
      const hint = `define it under "distributions", or use one of: ${[...distributions].join(', ')}.`;
      throw new InvalidMapError([...path, 'distribution'], problem, hint);
    }
  }
}

function checkParents(table: TableDefinition, all: readonly TableDefinition[]): void {
  const path = ['tables', labelOf(table), 'parent'];
  let { placement } = table;
  for (let levels = 1; placement.kind === 'sharded' && placement.parent; levels++) {
    const { parent, distribution } = placement;
    const above = all.find(({ schema, name }) => schema === parent.schema && name === parent.name);
    if (above?.placement.kind !== 'sharded') {
      throw new InvalidMapError(path, `"${labelOf(parent)}" is not sharded.`, 'list it with a "key" or a "parent".');
    }
    if (above === table || levels > MAX_PARENT_LEVELS) {
      const problem = `its parents lead in a circle, or through more than ${MAX_PARENT_LEVELS} tables.`;
      throw new InvalidMapError(path, problem, 'give one of them a "key", or another "parent".');
    }
    if (above.placement.distribution !== distribution) {
      throw new InvalidMapError(path, 'it has another distribution than its parent.', 'give both the same.');
    }
    ({ placement } = above);
  }
}

function labelOf({ schema, name }: Pick<TableDefinition, 'schema' | 'name'>): string {
  return schema === 'public' ? name : `${schema}.${name}`;
}

function checkKeyType(type: KeyType, path: FieldPath): void {
  if (KEY_TYPES.includes(type)) return;
  throw new InvalidMapError(path, `"${type}" is not a key type.`, `use one of: ${KEY_TYPES.join(', ')}.`);
}

function checkNoPassword(address: string, path: FieldPath): void {
  const inUserInfo = /^[^/]*\/\/[^/:]*:[^/]+@/.test(address);
  const inQuery = [...new URLSearchParams(address.split('?')[1]).keys()].some((name) => /password$/i.test(name));
  if (inUserInfo || inQuery) {
    throw new InvalidMapError(path, 'this URL holds a password.', 'leave it out: anyone may read the map.');
  }
}
