"""A forked child neither keeps nor spoils what its parent has open."""

import subprocess
import sys
import textwrap

import pytest

from tests.support.commands import ROOT

PRELUDE = '''
import os, socket, sys, threading
from contextlib import contextmanager
from pathlib import Path
from bondwork._base.errors import BondworkError

folder = Path(sys.argv[1])

def in_child(run=lambda: None):
    """The child leaves through every open `with` block, and runs the exit handlers."""
    if (child := os.fork()) == 0:
        run()
        sys.exit(0)
    assert os.waitpid(child, 0)[1] == 0

@contextmanager
def living_child():
    ready, ending = socket.socketpair()
    if (child := os.fork()) == 0:
        ready.close(), ending.send(b"!"), ending.recv(1), os._exit(0)
    ready.recv(1)
    try:
        yield
    finally:
        ready.close(), os.waitpid(child, 0)

def refused(run, words):
    try:
        run()
    except BondworkError as error:
        assert words in str(error), error
    else:
        raise AssertionError("it was not refused")
'''


@pytest.fixture
def run(tmp_path):
    def run(code):
        command = [sys.executable, "-c", PRELUDE + textwrap.dedent(code), tmp_path]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr

    return run


def test_a_child_neither_keeps_a_lock_nor_lets_go_of_it(run):
    run("""
        from bondwork._base.disk.locks import holder, try_lock
        lock = try_lock(folder / "lock", "counts")
        in_child(lock.close)
        assert try_lock(folder / "lock") is None and "counts" in holder(folder / "lock")
        with living_child():
            os.dup2(2, lock.fileno())  # As when the parent is killed, with no unlocking.
            assert try_lock(folder / "lock")
    """)


def test_a_child_leaves_an_open_transaction_alone(run):
    run("""
        from contextlib import closing
        from bondwork._store.database import Schema, open_database, transaction
        schema, path = Schema((("CREATE TABLE notes (text)",),)), folder / "state.sqlite"
        open_database(folder / "closed.sqlite", schema).close()

        def child():
            refused(lambda: database.execute("SELECT 1"), "was forked while")
            refused(lambda: open_database(path, schema), f"was forked while {path} was in use")
            open_database(folder / "closed.sqlite", schema).close()

        with closing(open_database(path, schema)) as database, transaction(database):
            database.execute("PRAGMA cache_size = 1")  # So that the rows go to the log at once.
            database.executemany("INSERT INTO notes VALUES (?)", [(bytes(9000),)] * 50)
            in_child(child)
        database = open_database(path, schema)
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        assert database.execute("SELECT count(*) FROM notes").fetchall() == [(50,)]
    """)


def test_children_write_under_locks_of_their_own_while_the_parent_writes(run):
    run("""
        import sqlite3
        from bondwork._store.database import Schema, open_database, transaction
        schema, path = Schema((("CREATE TABLE notes (text)",),)), folder / "state.sqlite"
        stop, ours, theirs = threading.Event(), *socket.socketpair()

        def write(database, text):
            with transaction(database):
                database.execute("INSERT INTO notes VALUES (?)", (text,))

        def keep_writing():
            database = open_database(path, schema)
            database.execute("PRAGMA synchronous = OFF")
            while not stop.wait(0.001):
                write(database, "parent")
            database.close()

        idle = open_database(path, schema)
        (writing := threading.Thread(target=keep_writing, daemon=True)).start()
        for _ in range(10):
            in_child(lambda: write(open_database(path, schema), "child"))
        if (child := os.fork()) == 0:
            ours.close()
            own = open_database(path, schema)
            theirs.send(b"!"), theirs.recv(1), write(own, "child"), os._exit(0)
        theirs.close(), ours.recv(1), stop.set(), writing.join()
        idle.close()  # If the child held no lock, this would delete the log that it writes to.
        ours.send(b"!"), os.waitpid(child, 0)
        query = "SELECT count(*), (SELECT * FROM pragma_integrity_check) FROM notes"
        found = sqlite3.connect(path).execute(f"{query} WHERE text = 'child'").fetchone()
        assert found == (11, "ok"), found
    """)


def test_a_connection_that_is_finalized_during_a_fork_neither_blocks_it_nor_is_inherited(run):
    run("""
        import gc
        from bondwork._base import forks
        from bondwork._store.database import Schema, open_database
        schema, path = Schema((("CREATE TABLE notes (text)",),)), folder / "state.sqlite"
        has_lock, is_forking = threading.Event(), threading.Event()

        def is_open():
            return any(os.path.realpath(f) == str(path) for f in Path("/dev/fd").iterdir())

        def collect():
            with forks.held_off:
                has_lock.set(), is_forking.wait(), threading.Event().wait(0.2), gc.collect()

        gc.disable()
        open_database(path, schema)
        threading.Thread(target=collect, daemon=True).start()
        (limit := threading.Timer(20, os._exit, [9])).start()
        os.register_at_fork(before=is_forking.set)
        has_lock.wait()
        in_child(lambda: os._exit(is_open()))
        limit.cancel()
        assert not is_open()
    """)


def test_a_child_leaves_the_workers_alone_and_can_run_modules_itself(run):
    run("""
        import psutil
        from bondwork._runners.opening import open_runner
        from bondwork._sandbox.execute import execute
        from bondwork._work.spec import Work
        from tests.support.modules import WORDCOUNT
        work = Work(WORDCOUNT, b"a b")
        expected = execute(work)

        def child():
            refused(runner.submit(work).result, "the runner is closed")
            assert execute(work) == expected

        with open_runner(1) as runner:
            assert runner.submit(work).result() == expected
            workers = psutil.Process().children()
            in_child(child)
            assert runner.submit(work).result() == expected
            assert psutil.Process().children() == workers
    """)


def test_a_child_has_its_own_connections_and_keeps_no_port(run):
    run("""
        from aiohttp import web
        from bondwork._base.forks import Stack
        from bondwork._base.network.listen import listening
        from bondwork._base.network.sessions import session_for

        async def port(request):
            return web.json_response(request.transport.get_extra_info("peername")[1])

        def child():
            assert session.get(url).json() != first

        app, serving = web.Application(), Stack()
        app.router.add_get("/", port)
        with serving:
            url = serving.enter_context(listening(app))
            first = (session := session_for(url)).get(url).json()
            in_child(child)
            assert session.get(url).json() == first
            with living_child():
                serving.close()
                with listening(web.Application(), port=int(url.rpartition(":")[2])):
                    assert session.get(url, timeout=20).status_code == 404
    """)


def test_a_child_does_not_wait_for_a_thread_that_it_lacks(run):
    run("""
        from bondwork._base import forks
        lock = forks.per_process(threading.Lock)
        entered, never = threading.Event(), threading.Event()

        class Slow:
            @forks.cached_property
            def value(self):
                with lock():
                    return entered.is_set() or entered.set() or never.wait()

        threading.Thread(target=lambda: Slow().value, daemon=True).start()
        entered.wait()
        in_child(lambda: Slow().value)
    """)


def test_a_child_that_exits_leaves_the_local_market_running(run):
    run("""
        import bondwork
        with bondwork.local(node="anvil") as market:
            in_child()
            assert market.config.exists()
            assert market.executor(fuel=10**6).submit("primes-v1", "0 10").result().value == b"4\\n"
    """)
