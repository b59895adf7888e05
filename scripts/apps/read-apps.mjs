import { readFileSync, statSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';

/** Each argument is `DUMP.sql:TENANT`, or a directory whose README.md has a table of files and their tenant tables. */
export function readApps(args) {
  // npm runs scripts in the package's root, wherever it was called.
  const pathOf = (text) => resolve(process.env.INIT_CWD ?? '.', text);
  const apps = args.flatMap((arg) => {
    const [, file, tenant] = /^(.+\.sql):(.+)$/.exec(arg) ?? [];
    if (file !== undefined) return [{ file: pathOf(file), tenant }];
    if (!statSync(pathOf(arg)).isDirectory()) throw new Error(`${arg} is neither a directory nor DUMP.sql:TENANT.`);
    return listedIn(pathOf(arg));
  });
  return apps.map((app) => ({ ...app, name: basename(app.file, '.sql') }));
}

function listedIn(directory) {
  const readme = join(directory, 'README.md');
  const rows = readFileSync(readme, 'utf8')
    .split('\n')
    .map((line) => line.split('|').map((cell) => cell.trim().replaceAll('`', '')));
  const header = rows.find((cells) => cells.includes('File') && cells.includes('Tenant table')) ?? [];
  const [file, tenant] = [header.indexOf('File'), header.indexOf('Tenant table')];
  const listed = rows.filter((cells) => cells[file]?.endsWith('.sql'));
  if (listed.length === 0) throw new Error(`${readme} has no table with the columns "File" and "Tenant table".`);
  return listed.map((cells) => ({ file: join(directory, cells[file]), tenant: cells[tenant] }));
}
