import type { AlterTableCmd, Node, ObjectType, RangeVar } from 'libpg-query';
import type { DdlNames } from '../plan/ddl-plan';
import { dottedName, relationName, type QualifiedName } from '../sql/names';
import { listItems, unwrap, unwrapAll } from '../sql/tree';
import type { NodeType } from '../sql/walk';

/** The fields that many kinds of utility statement share. */
interface Fields {
  readonly relation?: RangeVar;
  readonly sequence?: RangeVar;
  readonly view?: RangeVar;
  readonly table?: RangeVar;
  readonly base?: { readonly relation?: RangeVar };
  readonly into?: { readonly rel?: RangeVar };
  readonly relations?: Node[];
  readonly rels?: Node[];
  readonly objects?: Node[];
  readonly object?: Node;
  readonly objtype?: ObjectType;
  readonly objectType?: ObjectType;
  readonly removeType?: ObjectType;
  readonly renameType?: ObjectType;
  readonly typevar?: RangeVar;
  readonly funcname?: Node[];
  readonly domainname?: Node[];
  readonly defnames?: Node[];
  readonly typeName?: Node[];
  readonly newname?: string;
  readonly concurrent?: boolean;
}

const RELATIONS = ['TABLE', 'VIEW', 'MATVIEW', 'INDEX', 'SEQUENCE', 'FOREIGN_TABLE'].map((type) => `OBJECT_${type}`);
const PARTS_OF_TABLES = ['COLUMN', 'TABCONSTRAINT', 'TRIGGER', 'POLICY', 'RULE'].map((type) => `OBJECT_${type}`);
const CREATING: readonly NodeType[] = [
  'CreateStmt',
  'CreateTableAsStmt',
  'CreateSeqStmt',
  'CreateForeignTableStmt',
  'ViewStmt',
];
const RESHAPING: readonly NodeType[] = [...CREATING, 'AlterTableStmt', 'CreateTrigStmt'];

export function typeOf(tree: Node): NodeType {
  return Object.keys(tree)[0] as NodeType;
}

export function fieldsOf(tree: Node): Fields {
  return Object.values(tree)[0] as Fields;
}

export function objectTypeOf(tree: Node): ObjectType | undefined {
  const { objtype, objectType, removeType, renameType } = fieldsOf(tree);
  return objtype ?? objectType ?? removeType ?? renameType;
}

export function alterCommands(tree: Node): AlterTableCmd[] {
  return unwrapAll(unwrap(tree, 'AlterTableStmt')?.cmds, 'AlterTableCmd');
}

/** The objects of a statement that takes several: DROP, GRANT, TRUNCATE, LOCK, VACUUM. */
export function listedObjects(tree: Node): Node[] {
  const { relations, rels, objects } = fieldsOf(tree);
  return relations ?? rels ?? objects ?? [];
}

export function withObjects(tree: Node, objects: readonly Node[]): Node {
  const fields = fieldsOf(tree);
  const field = (['relations', 'rels'] as const).find((name) => fields[name]) ?? 'objects';
  return { [typeOf(tree)]: { ...fields, [field]: objects } } as Node;
}

/** The relation that one of the statement's objects is, or is a part of. */
export function relationOf(tree: Node, object: Node): QualifiedName | undefined {
  if ('RangeVar' in object) return relationName(object.RangeVar);
  if ('VacuumRelation' in object) return relationName(object.VacuumRelation.relation ?? {});
  const type = objectTypeOf(tree) ?? '';
  if (!('List' in object)) return undefined;
  if (RELATIONS.includes(type)) return dottedName(listItems(object));
  return PARTS_OF_TABLES.includes(type) ? dottedName(listItems(object).slice(0, -1)) : undefined;
}

export function namesOf(tree: Node): DdlNames {
  const { object, newname } = fieldsOf(tree);
  const subject = subjectOf(tree);
  const subjects = [
    ...(subject ? [relationName(subject)] : []),
    ...[...listedObjects(tree), ...(object ? [object] : [])].flatMap((one) => relationOf(tree, one) ?? []),
  ];
  const all = [...subjects, ...relationsIn(tree), ...(newname === undefined ? [] : [{ name: newname }])];
  return { subjects, all, creates: CREATING.includes(typeOf(tree)), reshapes: reshapedBy(tree) };
}

/** Whether its text alone shows that it makes or changes a temporary object. */
export function isTemporary(tree: Node): boolean {
  const subject = subjectOf(tree);
  if (subject) return subject.relpersistence === 't' || subject.schemaname === 'pg_temp';
  const { funcname, domainname, typeName, defnames, typevar } = fieldsOf(tree);
  const name = typevar
    ? relationName(typevar)
    : dottedName(funcname ?? domainname ?? defnames ?? (Array.isArray(typeName) ? typeName : []));
  return name.schema === 'pg_temp';
}

function subjectOf(tree: Node): RangeVar | undefined {
  const { relation, sequence, view, table, base, into } = fieldsOf(tree);
  return relation ?? sequence ?? view ?? table ?? base?.relation ?? into?.rel;
}

function reshapedBy(tree: Node): DdlNames['reshapes'] {
  const type = objectTypeOf(tree);
  if ('IndexStmt' in tree) return tree.IndexStmt.unique ? 'named' : 'none';
  if ('CreateSchemaStmt' in tree) return tree.CreateSchemaStmt.schemaElts ? 'any' : 'none';
  if ('DropStmt' in tree) {
    if (type === 'OBJECT_TRIGGER') return 'named';
    // Dropping a type drops the columns that have it.
    return tree.DropStmt.behavior === 'DROP_CASCADE' && !RELATIONS.includes(type ?? '') ? 'any' : 'none';
  }
  if ('RenameStmt' in tree || 'AlterObjectSchemaStmt' in tree) {
    return type === 'OBJECT_SCHEMA' ? 'any' : subjectOf(tree) ? 'named' : 'none';
  }
  return RESHAPING.includes(typeOf(tree)) ? 'named' : 'none';
}

// Most relations in DDL are in fields without the wrapper that `walk` looks for.
function relationsIn(value: unknown): QualifiedName[] {
  if (typeof value !== 'object' || value === null) return [];
  return 'relname' in value ? [relationName(value as RangeVar)] : Object.values(value).flatMap(relationsIn);
}
