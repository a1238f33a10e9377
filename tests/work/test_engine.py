"""Which releases of wasmtime are accepted, and that all of them give the release's results."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from bondwork._base.errors import BondworkError
from bondwork._sandbox import probe, sandbox
from bondwork._sandbox.execute import check_engine
from tests.work import corpus

ROOT = Path(__file__).parents[2]
CHECK = """
from bondwork._base.errors import BondworkError
from bondwork._work import engine
from bondwork._sandbox.execute import check_engine
try:
    check_engine()
    print(engine.wasmtime_release(), "keeps", engine.ENGINE)
except BondworkError as error:
    print(error)
"""


def python(*arguments, before=(), kibibytes=None):
    path = os.pathsep.join(map(str, [*before, ROOT]))
    limit = ["sh", "-c", f'ulimit -v {kibibytes}; exec "$@"', "sh"] if kibibytes else []
    command = [*limit, sys.executable, *arguments]
    return subprocess.check_output(
        command, cwd=ROOT, env={**os.environ, "PYTHONPATH": path}, text=True
    )


def test_version_1_has_the_hashes_and_the_fuel_of_the_release():
    assert list(corpus.lines()) == corpus.RECORDED.read_text().splitlines()


@pytest.mark.parametrize(
    ("version", "settings"),
    [(2, {"cranelift_opt_level": "none"}), (2, {"compact": True}), (1, {"target": "pulley64"})],
)
def test_other_back_ends_pass_the_probe(version, settings):
    other = sandbox.Sandbox(version, **settings)
    assert sandbox.on_thread(lambda: probe.failures(version, other.run)) == []


def test_the_probe_notices_other_results():
    other = sandbox.Sandbox(1, cranelift_nan_canonicalization=False)
    assert "NaNs" in sandbox.on_thread(lambda: probe.failures(1, other.run))


@pytest.mark.parametrize("change", [-1, 1])
def test_one_unit_of_fuel_fails_the_check(monkeypatch, change):
    fuel, output = probe._EXPECTED["branches"]
    monkeypatch.setitem(probe._EXPECTED, "branches", (fuel + change, output))
    monkeypatch.setattr(sandbox, "checked", sandbox.checked.__wrapped__)
    with pytest.raises(BondworkError, match=r"does not count fuel .*\(for branches\): install"):
        check_engine()


def install(major, folder):
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder]
    subprocess.run([*pip, f"wasmtime=={major}.*"], check=True)
    return [folder]


@pytest.mark.slow
def test_another_major_release_is_accepted_and_agrees(tmp_path):
    before = install(50, tmp_path)
    assert re.fullmatch(r"50\.\S+ keeps wasmtime-51\n", python("-c", CHECK, before=before))
    assert python("-m", "tests.work.corpus", before=before) == corpus.RECORDED.read_text()
    python("-m", "pytest", "-q", "tests/work/test_version_2.py", before=before)


@pytest.mark.slow
def test_a_release_that_counts_otherwise_is_refused(tmp_path):
    before = install(48, tmp_path)
    assert re.fullmatch(r"wasmtime 48\S+ does not count .*\n", python("-c", CHECK, before=before))
    with pytest.raises(subprocess.CalledProcessError):
        python("-m", "tests.work.corpus", before=before)


LARGE = """
from bondwork._sandbox.execute import execute
from bondwork._work.spec import *
from tests.support.modules import module, show
body = "(drop (memory.grow (i32.const 9000))) (i32.store8 (i32.const 500000000) (i32.const 7))"
try:
    program = module(show(99, 1) + body + show(500000000, 1))
    print(execute(Work(program, b"", Limits(memory=600 * MIB))).data)
except HostFailure as failure:
    print(failure)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_under_a_limit_on_address_space_it_works_or_says_what_it_needs():
    assert python("-m", "tests.work.corpus", kibibytes=900_000) == corpus.RECORDED.read_text()
    kibibytes, said = 300_000, []
    while (line := python("-c", LARGE, kibibytes=kibibytes)) != "b'\\x00\\x07'\n":
        advice = re.fullmatch(
            r"the sandbox needs about .* space (.*), and .* ulimit -v (\d+)\n", line
        )
        said.append(advice[1])
        kibibytes = int(advice[2])
    assert said == ["to start", "for this task's memory"]
