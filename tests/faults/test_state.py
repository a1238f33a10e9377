"""State on disk: version 1 is pinned, and a newer or damaged database is refused untouched."""

import json
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from bondwork._chain.following import follower
from bondwork._client.store.schema import SCHEMA as CLIENT_SCHEMA
from bondwork._daemon.storage.schema import SCHEMA as DAEMON_SCHEMA
from bondwork._protocol.events import Released
from bondwork._store.database import Schema, open_database
from bondwork._store.works import KEEP_SECONDS
from tests.support.processes import until
from tests.support.world import PAID, ROLES, WAGE, results

PINNED = Path(__file__).with_name("state-v1.json")


@pytest.mark.parametrize(
    ("name", "schema"),
    {"client": CLIENT_SCHEMA, "server": DAEMON_SCHEMA, "recovery": follower.SCHEMA}.items(),
)
def test_the_first_step_of_each_schema_is_version_1(name, schema):
    with closing(open_database(None, Schema(schema.steps[:1]))) as database:
        rows = database.execute("SELECT sql FROM sqlite_master WHERE sql NOT NULL ORDER BY name")
        statements = [" ".join(re.sub("--.*", "", sql).split()) for (sql,) in rows]
    assert statements == json.loads(PINNED.read_text())[name]["sql"]


def change(path, statement):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(f"{statement}; PRAGMA wal_checkpoint(TRUNCATE)")


def overwrite_table(path):
    with closing(sqlite3.connect(path)) as database:
        query = (
            "SELECT rootpage, page_size FROM sqlite_master, pragma_page_size WHERE name = 'tasks'"
        )
        page, size = database.execute(query).fetchone()
    with path.open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * size)


DAMAGE = {
    "has version 9, which needs a newer Bondwork": [lambda p: change(p, "PRAGMA user_version = 9")],
    "is damaged": [
        lambda path: path.write_bytes(b"no database" * 100),
        lambda path: path.write_bytes(path.read_bytes()[:6000]),
        lambda path: change(path, "DROP TABLE tasks"),
        lambda path: change(path, "PRAGMA user_version = 0"),
        overwrite_table,
    ],
}


@pytest.mark.parametrize("role", [*ROLES[:2], pytest.param("auditor", marks=pytest.mark.deep)])
def test_a_newer_or_damaged_database_is_refused(world, role):
    start = {
        "client": lambda: world.run("client", "submit", "--resume"),
        "server": lambda: world.server(wait=False),
        "auditor": lambda: world.auditor(wait=False),
    }[role]
    first, path = start(), world.state(role)
    until(lambda: first.out)
    first.stop()
    change(path, "SELECT 1")
    sound = path.read_bytes()

    for message, damages in DAMAGE.items():
        for damage in damages:
            path.write_bytes(sound)
            damage(path)
            before = path.read_bytes()
            (line,) = start().wait(1).err.splitlines()
            assert f"{path} {message}" in line
            assert path.read_bytes() == before
    world.check({})


def test_a_server_does_not_compute_on_a_damaged_input(world, gate):
    _, server = world.open()
    world.submit(gate.input, program="gate-v1")
    gate.worker()
    server.kill()
    world.query("server", "UPDATE blobs SET data = x'00'")
    assert "the state is damaged" in world.server().err
    assert not world.events(Released)


def test_the_order_of_finishing_outlives_a_sweep(world):
    """A program that runs for weeks waits for whatever finishes after the last that it saw."""
    world.open()
    world.submit("first").wait()
    world.query("client", f"UPDATE tasks SET ended_at = ended_at - {KEEP_SECONDS + 1}")
    world.query("client", "UPDATE sweeps SET due = 0")
    assert results(world.submit("second")) == [(b"SECOND", "paid")]
    assert world.query("client", "SELECT finished FROM tasks") == [(2,)]
    world.check(dict.fromkeys(PAID, 2), wages=2 * WAGE)
