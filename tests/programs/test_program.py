import os
from pathlib import Path

import pytest

from bondwork import BondworkError, Program
from bondwork._programs import given
from bondwork._work.blobs import Blob
from bondwork._work.spec import MAX_PROGRAM, Limits, Setup
from tests.python.running import blobs, prepared, refusal
from tests.support.modules import WORDCOUNT


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_task_that_uses_nothing_new_stays_as_it_was():
    Path("count.wasm").write_bytes(WORDCOUNT)
    for program in WORDCOUNT, "count.wasm", Path("count.wasm"), Program(WORDCOUNT, args=[]):
        ready = prepared(program)
        assert (ready.code, ready.is_auto, ready.limits(list)) == (WORDCOUNT, False, Limits())
    assert prepared("primes-v1").code == "primes-v1"
    assert not blobs().folder.exists()


def test_a_large_module_becomes_a_blob():
    large = WORDCOUNT + b"\0\x81\x80\x80\x08\0" + bytes(MAX_PROGRAM)
    assert prepared(large).code == Setup(Blob.of(large))
    assert blobs().read(Blob.of(large)) == large


def test_files_and_folders_become_blobs():
    Path("data/empty").mkdir(parents=True)
    Path("data/a").write_text("1")
    Path("data/b").symlink_to("a")
    program = Program(
        WORDCOUNT, args=["x"], env={"A": ""}, files={"/d/": "data", "./e": b"2"}, input_as="/in"
    )
    files = {"d/a": Blob.of(b"1"), "d/b": Blob.of(b"1"), "d/empty": None, "e": Blob.of(b"2")}
    assert prepared(program).code == Setup(Blob.of(WORDCOUNT), ("x",), {"A": ""}, files, "in")


@pytest.mark.parametrize("recent", [0, 10**12])
def test_a_changed_file_is_noticed_and_a_swept_one_is_put_back(monkeypatch, recent):
    monkeypatch.setattr(given, "_RECENT_SECONDS", recent)
    program = Program(WORDCOUNT, files={"f": "f"})
    Path("f").write_text("old")
    assert prepared(program) is prepared(program)
    Path("f").write_text("new")
    os.utime("f", (1, 1))
    assert prepared(program).code.files == {"f": Blob.of(b"new")}
    blobs().sweep(set(), float("inf"))
    assert all(map(blobs().find, prepared(program).code.blobs))


def test_files_that_cannot_be_given_are_named():
    for name in "out", "loop", "pipe":
        Path(name).mkdir()
    Path("secret").write_text("key")
    Path("out/link").symlink_to("../secret")
    Path("loop/link").symlink_to(".")
    os.mkfifo("pipe/fifo")
    for path, reason in (
        ("out", "out/link is a link that leads out of out"),
        ("loop", "loop/link is a link to a folder that it lies in"),
        ("pipe", "pipe/fifo is neither a regular file nor a folder"),
        ("absent", "cannot read absent: No such file"),
    ):
        assert refusal(Program(WORDCOUNT, files={"d": path})).startswith(reason)
    assert "takes no arguments" in refusal(Program("primes-v1", args=["x"]))


@pytest.mark.parametrize(
    ("parts", "reason"),
    [
        ({"args": "-v"}, "a list of texts"),
        ({"args": [3]}, "3 is not"),
        ({"args": ["a\0"]}, "NUL"),
        ({"env": ["A=1"]}, "dictionaries"),
        ({"env": {"A=": "1"}}, "not the name of a variable"),
        ({"files": {"../up": b""}}, "cannot be the path"),
        ({"files": {"a": b"", "/a": b""}}, "same name"),
        ({"files": {"a": 1}}, "as a path or as bytes"),
        ({"input_as": "/"}, "not a name for a file"),
    ],
)
def test_a_program_refuses_what_it_cannot_pass_on(parts, reason):
    with pytest.raises(BondworkError, match=reason):
        Program(WORDCOUNT, **parts)


def test_only_a_function_takes_values():
    assert prepared(WORDCOUNT).encode("é") == "é".encode()
    with pytest.raises(BondworkError, match="must be bytes or text, not int"):
        prepared(WORDCOUNT).encode(3)


def test_programs_that_differ_in_any_value_hash_apart():
    """Or grouping the rows of a job file that sweeps one would take quadratic time."""
    for make in (
        lambda n: Program(Path(f"{n}.wasm")),
        lambda n: Program(b"", env={"SEED": str(n)}),
        lambda n: Program(b"", files={"data": Path(str(n))}),
    ):
        assert len({hash(make(n)) for n in (*range(100), *range(100))}) == 100
