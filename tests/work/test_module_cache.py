import os
from contextlib import contextmanager
from itertools import count

import pytest

from bondwork._base import clock
from bondwork._runners.opening import open_runner
from bondwork._sandbox import sandbox
from bondwork._sandbox.execute import execute
from bondwork._sandbox.wasm import compiler
from bondwork._sandbox.wasm.module_cache import ModuleCache
from bondwork._work.blobs import Blob
from bondwork._work.host import CompileBounds, Host
from bondwork._work.spec import Limits, Work
from tests.support import modules


@pytest.fixture
def restart(setup_of, blobs, monkeypatch):
    """Runs a module in a new sandbox, checks the result, and says whether it was compiled."""
    monkeypatch.setattr(compiler, "WORTH_KEEPING_SECONDS", 0)
    setup, runs = setup_of(modules.copier("a", "b"), {"a": b"given"}), []

    def restart(bounds=CompileBounds(), **settings):  # noqa: B008
        compiled = []

        @contextmanager
        def compiling(module):
            compiled.append(module)
            yield

        new, host = sandbox.Sandbox(2, **settings), Host(blobs, bounds, compiling)
        runs.extend(sandbox.on_thread(lambda: new.run(setup, [b""], Limits(), host)))
        assert runs[-1] == runs[0] and runs[0].output.files == {"b": b"given"}
        return compiled == [setup.module]

    return restart


def test_a_module_is_compiled_once_for_each_kind_of_engine(restart, compiled_folder):
    assert [restart(), restart(), restart(compact=True), restart()] == [True, False, True, False]
    assert compiled_folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("harm", ["flip", "cut", "foreign"])
def test_damaged_code_is_compiled_again(restart, compiled_folder, harm):
    restart()
    [path] = compiled_folder.glob("*.module")
    code = bytearray(path.read_bytes())
    path.unlink()
    if harm == "foreign":
        ModuleCache(compiled_folder, 10**9).keep(path.name.partition("-")[0], b"other", False)
    else:
        code[len(code) // 3] ^= 1
        path.write_bytes(code if harm == "flip" else code[:100])
    assert [restart(), restart()] == [True, False]


def test_a_folder_that_others_can_reach_is_not_used(restart, compiled_folder):
    restart()
    compiled_folder.chmod(0o777)
    assert restart()


def test_it_works_with_no_cache(restart, compiled_folder):
    assert [restart(CompileBounds(cache=size)) for size in (0, 0, 100, 100)] == [True] * 4
    assert not list(compiled_folder.glob("*.module"))
    compiled_folder.rename(compiled_folder.with_name("away"))
    compiled_folder.write_text("in the way")
    assert restart()


def test_the_least_recent_goes_first_and_a_runtime_last(tmp_path):
    cache = ModuleCache(tmp_path / "cache", 300)

    def kept():
        return "".join(sorted(path.name[0] for path in (tmp_path / "cache").glob("*-*")))

    for age, key in enumerate("Rab"):
        os.utime(cache.keep(key, bytes(100), is_known=key == "R"), (age, age))
    assert cache.find("a")
    cache.keep("c", bytes(100), False)
    assert kept() == "Rac"
    assert cache.keep("d", bytes(201), False) is None
    assert kept() == "Rac"
    cache.keep("S", bytes(200), True)
    assert kept() == "RS"


def test_a_runtime_is_kept_as_one(restart, compiled_folder, monkeypatch):
    monkeypatch.setattr(compiler, "KNOWN_MODULES", {Blob.of(modules.copier("a", "b")).hash})
    assert [restart(), restart()] == [True, False]
    assert len(list(compiled_folder.glob("*.runtime"))) == 1


def test_a_new_worker_needs_no_time_to_compile(monkeypatch):
    # However quick this machine is, compiling takes a second and is worth keeping.
    monkeypatch.setattr(clock, "processor", count().__next__)
    work = Work(modules.slow_to_compile(), b"")
    cold = execute(work)
    with open_runner(1, bounds=CompileBounds(seconds=0.001)) as runner:
        assert runner.submit(work).result(60) == cold
