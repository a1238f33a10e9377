"""Whatever Python can see is the same everywhere, and so is the work that a client makes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from bondwork._config.settings import Settings
from bondwork._programs.outputs import value_of
from bondwork._programs.prepare import prepare
from bondwork._python.runtimes import launch
from bondwork._runners.opening import open_runner
from bondwork._sandbox import sandbox
from bondwork._sandbox.execute import execute
from bondwork._work.blobs import BlobFolder
from bondwork._work.host import CompileBounds, Host
from bondwork._work.spec import Work
from tests.python.running import blobs, prepared

OWN_VARIABLES = {"HOME", "TMPDIR", "PYTHONTZPATH"}
CLIENT = """
from pathlib import Path
from bondwork._config.settings import Settings
from bondwork._programs.prepare import prepare
from bondwork._work.blobs import BlobFolder
from bondwork._sandbox.execute import execute
from bondwork._work.spec import Work

TAGS = {"red", "green", "blue", "é", ("a", frozenset("xyz"))}

def look(words):
    import random, time
    return list(TAGS), list(words), id(object()), hash("a"), random.random(), time.time()

blobs = BlobFolder(Path("blobs"))
ready = prepare(look, Settings.only(), blobs)
data = ready.encode(set("abcdefgh"))
work = Work(ready.code, data, ready.limits(lambda: [data]))
output = execute(work, blobs)
print(output.status, work.digest().hex(), output.digest().hex())
"""


def look(n):
    import datetime
    import locale
    import os
    import random
    import secrets
    import tempfile
    import time
    import uuid

    with tempfile.NamedTemporaryFile() as scratch:
        files = scratch.name, tuple(os.stat(scratch.name)), os.listdir("/")  # noqa: PTH116, PTH208
    return {
        "sets": [list(set("abcdefgh")), [id(each) for each in {object() for _ in range(9)}]],
        "hashes": [hash("a"), hash(b"a"), hash(None), hash(look)],
        "random": [random.random(), secrets.token_hex(), str(uuid.uuid4())],
        "time": [time.time(), time.process_time(), time.tzname, str(datetime.datetime.now())],
        "floats": [(1e308 * 10 - 1e308 * 10).hex(), 2.5**0.37],
        "host": [dict(os.environ), locale.getpreferredencoding(), files],
    }


@pytest.fixture
def work():
    ready = prepared(look, fuel=10**10)
    return Work(ready.code, ready.encode(1), ready.limits(list))


def test_workers_with_other_hash_seeds_locales_and_zones_agree(work, monkeypatch):
    expected = execute(work, blobs())
    assert value_of(expected.status, expected.data)["host"][0].keys() == OWN_VARIABLES
    for seed, locale, zone in ("1", "C", "Asia/Tokyo"), ("2", "tr_TR.UTF-8", "America/Lima"):
        for name, value in ("PYTHONHASHSEED", seed), ("LC_ALL", locale), ("TZ", zone):
            monkeypatch.setenv(name, value)
        with open_runner(1, None, blobs()) as runner:
            futures = [runner.submit(work), runner.submit(work)]
            assert [future.result() for future in futures] == [expected, expected]


def test_clients_in_other_folders_with_other_hash_seeds_make_the_same_work(project):
    printed = set()
    for seed, locale in ("1", "C"), ("2", "C.UTF-8"):
        project({f"{seed}/client.py": CLIENT})
        env = {**os.environ, "PYTHONHASHSEED": seed, "LC_ALL": locale}
        done = subprocess.run([sys.executable, f"{seed}/client.py"], capture_output=True, env=env)
        assert done.stdout.startswith(b"ok "), done.stderr
        printed.add(done.stdout)
    assert len(printed) == 1


@pytest.mark.slow
def test_a_runtime_compiled_afresh_without_optimisation_agrees_on_output_and_fuel(work):
    def run(box, host):
        return sandbox.on_thread(lambda: box().run(work.program, [work.input], work.limits, host))

    (usual,) = run(lambda: sandbox.checked(2), Host(blobs()))
    (plain,) = run(
        lambda: sandbox.Sandbox(2, cranelift_opt_level="none"),
        Host(blobs(), CompileBounds(cache=0)),
    )
    assert usual.output.status == "ok" and (plain.output, plain.fuel) == (usual.output, usual.fuel)


def test_images_that_are_made_afresh_are_those_that_were_cached(project, monkeypatch):
    cached = prepared(look).code
    monkeypatch.setattr(launch, "remembered", lambda work, make: make(work))
    fresh = prepare(look, Settings.only(), BlobFolder(Path("other"))).code
    assert fresh == cached and len(fresh.images) == 3
