const { parse } = require('libpg-query');

/** One statement a line. Blank lines and comments are skipped. */
async function readQueries(contents) {
  const queries = [];
  for (const [index, line] of contents.split(/\r\n|\r|\n/).entries()) {
    const text = line.trim();
    // A line that does not parse stays in: both sides must then give the same error.
    const { stmts = [] } = text === '' ? {} : await parse(text).catch(() => ({ stmts: [{ stmt: {} }] }));
    if (stmts.length > 1) throw new Error(`queries.sql:${index + 1}: put each statement on a line of its own.`);
    if (stmts.length === 0) continue;
    const select = stmts[0].stmt.SelectStmt;
    const repeatable = select !== undefined && !select.intoClause && !writesInCte(select);
    queries.push({ line: index + 1, text, ordered: select?.sortClause !== undefined, repeatable });
  }
  return queries;
}

function writesInCte(select) {
  return (select.withClause?.ctes ?? []).some((cte) => !cte.CommonTableExpr.ctequery.SelectStmt);
}

module.exports = { readQueries };
