"""A job's code is loaded once, and its tasks do what they would if each had loaded it."""

import random
from dataclasses import replace
from types import SimpleNamespace

import pytest

from bondwork import Program
from bondwork._programs.outputs import value_of
from bondwork._protocol.offers import ProgramTerms, Tariff
from bondwork._sandbox.execute import run_chunk
from bondwork._work.chunks import Request
from bondwork._work.host import Host
from bondwork._work.spec import Output
from tests.python.running import blobs, call, prepared

RELEASED = [SimpleNamespace(tariff=Tariff(1, 1, programs=ProgramTerms(2**30, 2**30)))]
SEEN = []


def values(ready, *inputs):
    """They run one after the other in this process, as a bundle's items do in a worker."""
    request = Request(ready.limits(list), [*map(ready.encode, inputs)])
    encoded = run_chunk(ready.code, request, Host(blobs())).outputs
    return [value_of(output.status, output.data) for output in map(Output.decode, encoded)]


def draw(n):
    import json
    import random

    SEEN.append(n)
    return json.dumps(SEEN), random.random()


def from_module(n):
    import table

    return table.look(n)


def test_each_item_starts_from_the_same_state_with_its_own_seed():
    (first, one), (second, other), again = values(prepared(draw, fuel=10**9), 1, 2, 1)
    assert (first, second, again) == ("[1]", "[2]", (first, one)) and one != other


def test_a_task_pays_nothing_for_imports_and_a_small_function_adds_little(project):
    project({"table.py": "import csv, sqlite3\nSUM = sum(range(10**6))\ndef look(n): return SUM"})
    ready = prepared(from_module, fuel=10**10)
    cold = ready.for_parties(RELEASED)
    fast, slow = (each.trial(each.encode(1)) for each in (ready, cold))
    assert fast.output == slow.output and fast.output.status == "ok"
    assert fast.fuel < slow.fuel / 20 and not cold.code.images
    assert ready.code.images[0] == prepared(draw).code.images[0]
    assert ready.code.images[-1].size < 300_000


def test_a_limit_that_does_with_images_does_for_a_party_that_lacks_them():
    ready = prepared(draw, fuel=2 * 10**7)
    assert ready.for_parties([]) is ready
    assert ready.for_parties(RELEASED) is ready.for_parties(RELEASED)
    assert [values(each, 1)[0][0] for each in (ready, ready.for_parties(RELEASED))] == ["[1]"] * 2


@pytest.mark.parametrize(
    ("start", "is_same"),
    [
        ("X = random.Random().random()", False),
        ("X = os.urandom(8)", False),
        ("X = random.random()", False),
        ("random.seed(5); X = None", True),
    ],
)
def test_what_a_module_draws_or_seeds_as_it_loads_is_done_for_each_task(project, start, is_same):
    look = "def look(n): return random.random() if X is None else X"
    project({"table.py": f"import os, random\n{start}\n{look}"})
    one, other = values(prepared(from_module, fuel=10**9), 1, 2)
    assert (one == other) is is_same


LUCKY = """
import multiprocessing, random
OWN, FIXED, OTHER = random.Random(), random.Random(), random.Random()
OWN.random(), FIXED.seed(5), sum(range(10**6))
def draw(): return OWN.random(), OTHER.random(), FIXED.random()
"""


def test_a_package_with_generators_is_imported_once_and_each_task_seeds_them(project, monkeypatch):
    def function(n):
        import lucky

        return lucky.draw(), kept.random()

    kept = random.Random(5)
    project({"site-packages/lucky.py": LUCKY})
    monkeypatch.syspath_prepend("site-packages")
    ready = prepared(function, fuel=10**10)
    ((*one, fixed), first), ((*other, again), second) = values(ready, 1, 2)
    assert len({*one, *other}) == 4 and fixed == again == first == second == kept.random()
    assert ready.trial(ready.encode(1)).fuel < 3 * 10**7


def test_a_variable_that_no_import_reads_leaves_the_imports_in_the_image(project):
    source = "import os\nos.environ['OMP_NUM_THREADS'] = '1'\nimport slow\nprint(slow.SUM)"
    project({"main.py": source, "site-packages/slow.py": "SUM = sum(range(10**6))"})
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend("site-packages")
        run = prepared("main.py", fuel=10**10).trial(b"")
    assert run.output.data == b"499999500000\n" and run.fuel < 3 * 10**7


@pytest.mark.parametrize(
    "source",
    [
        "F = open('/data')\ndef look(n): return F.read()",
        "open('/tmp/x', 'w').write('kept')\ndef look(n): return open('/tmp/x').read()",
        "from time import *\nsleep(99)\nT = time()\ndef look(n): return 'kept' * (time() > T)",
    ],
)
def test_a_module_keeps_its_files_and_its_clock(project, source):
    project({"table.py": source})
    assert call(Program(from_module, files={"data": b"kept"}), 1) == "kept"


@pytest.mark.parametrize("source", ["1 / 0", "raise SystemExit", "import os; os._exit(0)"])
def test_a_module_that_ends_its_import_spoils_no_task_that_does_without_it(project, source):
    def seldom(n):
        if n:
            try:  # noqa: SIM105 (this form marks the import as optional)
                import table  # noqa: F401
            except ImportError:
                pass
        return "fine"

    project({"table.py": source})
    assert call(seldom, 0) == "fine"


@pytest.mark.parametrize(
    ("source", "start"),
    [
        ("print('first')\nimport this", b"first\nThe Zen"),
        ("print('first')\nimport noisy", b"first\nsecond"),
        (
            "import os\nos.environ['PYTHONTZPATH'] = '/z'\nimport zoneinfo\nprint(zoneinfo.TZPATH)",
            b"('/z',)",
        ),
        (
            "import os\nos.environ['PYTHON' + 'TZPATH'] = '/z'\n"
            "import zoneinfo\nprint(zoneinfo.TZPATH)",
            b"('/z',)",
        ),
        ("print(__import__('given').X)", b"7"),
    ],
)
def test_importing_ahead_changes_nothing_that_a_script_does(project, source, start):
    project({"main.py": source, "noisy.py": "print('second')"})
    assert call(Program("main.py", files={"given.py": b"X = 7"})).startswith(start)


def test_a_library_sees_the_programs_variables_when_it_is_imported(project):
    project({"main.py": "import zoneinfo\nprint(zoneinfo.TZPATH)"})
    assert call(Program("main.py", env={"PYTHONTZPATH": "/z"})) == b"('/z',)\n"


@pytest.mark.slow
def test_the_runtime_of_python_3_12_runs_with_images_and_without():
    ready = prepared(draw, fuel=10**9, runtime="python-3.12")
    assert len(ready.code.images) == 3
    for code in ready.code, replace(ready.code, images=()):
        (first, one), (second, other) = values(replace(ready, code=code), 1, 2)
        assert (first, second) == ("[1]", "[2]") and one != other
