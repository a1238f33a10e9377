"""State on disk: version 1 is pinned, and a newer or damaged database is refused untouched."""

import json
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from bondwork._chain.events import Released
from bondwork._parties.vault import KEEP_SECONDS
from bondwork._storage import SCHEMA_VERSION
from tests.faults.proxy import sending
from tests.faults.world import PAID, ROLES, WAGE, results
from tests.processes import until

PINNED = Path(__file__).with_name("state-v1.json")


def shape(value):
    """A JSON value with each number and text replaced by its kind."""
    if isinstance(value, dict):
        return {key: shape(item) for key, item in value.items()}
    return list(map(shape, value)) if isinstance(value, list) else type(value).__name__


def layout(path):
    with closing(sqlite3.connect(path)) as database:
        rows = database.execute("SELECT sql FROM sqlite_master WHERE sql NOT NULL ORDER BY name")
        statements = [" ".join(re.sub("--.*", "", sql).split()) for (sql,) in rows]
        return {"version": database.execute("PRAGMA user_version").fetchone()[0], "sql": statements}


def test_version_1_is_pinned(world):
    """If this fails, users' state no longer fits: raise the version and migrate from version 1."""
    world.open()
    client, releasing = world.submit_up_to(
        "server",
        sending("release"),
        release_window=1001,
        reveal_window=1002,
        audit_window=1003,
        max_lot=4,
    )
    outbox = world.wallets["server"].folder / "outbox.sqlite"
    with closing(sqlite3.connect(outbox)) as database:
        ((lane, flight),) = database.execute("SELECT lane, flight FROM flights")
    releasing.let_through()
    client.wait()
    world.run("client", "recover").wait()
    ((deal, terms, receipt),) = world.query(
        "client", "SELECT deal, terms, receipt FROM jobs, batches, tasks"
    )

    files = {role: world.state(role) for role in ROLES} | {"outbox": outbox}
    files["recovery"] = world.wallets["client"].folder / f"{world.escrow.address}-recovery.sqlite"
    assert SCHEMA_VERSION == 1
    found = {
        **{name: layout(path) for name, path in files.items()},
        "flight": shape(json.loads(flight)),
        "receipt": shape(json.loads(receipt)),
    }
    assert found == json.loads(PINNED.read_text())
    # In these the order is the format.
    contacts = [[world.http[role].url, world.address[role]] for role in ROLES[1:]]
    assert json.loads(deal) == [*contacts, 1001, 1002, 1003, 4, 0.0, 0]
    parties, (_, *windows) = json.loads(terms)
    assert (parties, windows) == (list(world.address.values()), [1002, 1003, 4])
    assert lane == f"{world.escrow.address} server"
    assert world.state("server").relative_to(world.settings["state_dir"]).parts == (
        f"31337-{world.node.block(0).hash.hex()[:12]}",
        world.address["server"],
        f"{world.escrow.address}-server.sqlite",
    )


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
    "has version 2, which needs a newer Bondwork": [lambda p: change(p, "PRAGMA user_version = 2")],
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
    assert "the state is damaged" in world.server(wait=False).wait(1).err
    assert not world.events(Released)


def test_the_order_of_finishing_outlives_a_sweep(world):
    """A program that runs for weeks waits for whatever finishes after the last that it saw."""
    world.open()
    world.submit("first").wait()
    world.query("client", f"UPDATE tasks SET ended_at = ended_at - {KEEP_SECONDS + 1}")
    assert results(world.submit("second")) == [(b"SECOND", "paid")]
    assert world.query("client", "SELECT finished FROM tasks") == [(2,)]
    world.check(dict.fromkeys(PAID, 2), wages=2 * WAGE)
