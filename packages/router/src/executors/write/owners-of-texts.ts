import { SqlBuilder, type Insert } from '@pgyard/planner';
import { canonicalKey, type ShardName } from '@pgyard/shard-map';
import { dependsOnServer, keyTextSql, storedKeyOf } from '@pgyard/shard-map/internal';
import { addTextRows, textColumn } from '../attempt/text-rows';
import type { WriteRun } from './write-run';

type KeyText = string | null | undefined;

/**
 * Gives the owner of any of these values of the key, which a server has printed. Those that depend on the locale or on
 * the session's TimeZone are first read by a server, in one statement.
 */
export async function ownersOfTexts(
  run: WriteRun,
  { destination }: Insert,
  texts: readonly KeyText[],
): Promise<(text: KeyText) => ShardName> {
  const { key, space } = destination;
  const owners = new Map<KeyText, ShardName>();
  if (key && space && dependsOnServer(space.type)) {
    const { type } = space;
    const unread = [...new Set(texts)].flatMap((text) =>
      text && canonicalKey(type, text) === undefined ? [[text]] : [],
    );
    const select = new SqlBuilder().add(
      `SELECT pgyard_rows.c0, ${keyTextSql(type, textColumn(0, key.baseTypeSql))} FROM `,
    );
    const { rows } = unread.length > 0 ? await run.read(addTextRows(select, unread, 1)) : { rows: [] };
    for (const [text, stored] of rows) owners.set(text, destination.ownerOf(storedKeyOf(type, stored ?? '') ?? null));
  }
  return (text) => owners.get(text) ?? destination.ownerOfText(text);
}
