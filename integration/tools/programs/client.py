"""Uses the database that the environment names, through two drivers, and prints what it sees as JSON."""

import asyncio
import datetime
import decimal
import json
import uuid

import asyncpg
import psycopg

INSERT = "insert into item (tenant, id, price, at, tags, mood, token) values ({}, {}, {}, {}, {}, {}, {})"
READ = "select * from item order by tenant, id"
NOON = datetime.datetime(2024, 2, 29, 12, tzinfo=datetime.timezone.utc)


def rows(number):
    return [(k, number, decimal.Decimal(k) / 8, NOON, ["é", None], "ok", uuid.UUID(int=k)) for k in range(1, 13)]


def with_psycopg(seen):
    """libpq: typed and binary parameters, pipelines, prepared statements, server-side cursors and COPY."""
    with psycopg.connect() as db:
        db.cursor().executemany(INSERT.format(*["%s"] * 7), rows(1))
        with db.cursor().copy("copy item (tenant, id) from stdin (format binary)") as copy:
            copy.set_types(["int4", "int4"])
            for k in range(1, 13):
                copy.write_row((k, 2))
        db.commit()
        for k in range(1, 13):
            seen.append(db.execute("select price, at, tags from item where tenant = %s and id = 1", [k], binary=True).fetchall())
        with db.cursor(name="all") as cursor:
            seen.append([cursor.execute(READ).fetchmany(5), cursor.fetchall()])
        with db.cursor().copy(f"copy ({READ}) to stdout") as copy:
            seen.append(list(copy.rows()))
        try:
            db.cursor().executemany("insert into item (tenant, id) values (%s, %s)", [(1, 3), (5, 3), (5, 1)])
        except psycopg.errors.UniqueViolation as error:
            seen.append([error.sqlstate, error.diag.constraint_name])
            db.rollback()


async def with_asyncpg(seen):
    """Its own protocol code: described statements, binary throughout, portals and LISTEN."""
    db = await asyncpg.connect()
    heard = asyncio.get_running_loop().create_future()
    await db.add_listener("news", lambda *message: heard.set_result(message[-1]))
    await db.executemany(INSERT.format(*[f"${n}" for n in range(1, 8)]), rows(4))
    await db.copy_records_to_table("item", records=rows(5))
    seen.append([tuple(row) for row in await db.fetch(READ)])
    seen.append(await db.fetchval("select sum(price) from item where tenant = any($1) and at <= $2", [1, 5, 9], NOON))
    async with db.transaction():
        async for row in db.cursor(READ, prefetch=7):
            await db.execute("update item set price = price + 1 where tenant = $1 and id = $2", row[0], row[1])
        await db.execute("notify news, 'done'")
    seen.append([await heard, tuple(await db.fetchrow("select sum(price), count(*) from item"))])
    try:
        await db.execute("select pg_sleep(50) from item", timeout=0.3)
    except asyncio.TimeoutError:
        seen.append(await db.fetchval("select 'cancelled'"))
    await db.close()


everything = []
with_psycopg(everything)
asyncio.run(with_asyncpg(everything))
print(json.dumps(everything, default=str))
