"""The native check compares a function's trials with this machine, and sees what it reads."""

import argparse
import datetime
import logging
import mimetypes
import mmap
import os
import random
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import timeit
import uuid
from collections import Counter, OrderedDict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from bondwork import BondworkError, Program
from bondwork._programs import native_check
from bondwork._python.native import child
from bondwork._python.native.comparing import mismatches
from tests.python.running import blobs, prepared

DICE = random.Random()
SEEN = []


def findings(program, inputs=(1,), **settings):
    ready = prepared(program, **settings)
    sample = [*map(ready.encode, inputs)]
    ready.limits(lambda: sample)
    found = ready.examine(sample, len(sample), lambda: sample)
    assert found is ready.findings
    return found


def natively(function, seconds=10, memory=1 << 20):
    call = child.Call(function, {}, [], {}, {}, [], memory)
    return child.run(call, b"1\n", blobs(), seconds, shift=False)


def mismatch(here, there):
    return next(mismatches(here, there), None)


@dataclass
class Point:
    x: float


def ordinary(n):
    logging.getLogger("ordinary").warning("at %d", n)
    Path("made.txt").write_text("made")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "part").write_text(os.environ.get("NOT_SET_ANYWHERE", ""))
    day = datetime.datetime.fromtimestamp(n, ZoneInfo("Asia/Tokyo"))
    argparse.ArgumentParser().format_help()
    import fractions

    return Point(sum([0.1] * 10 * n)), random.Random(n).random(), day, fractions.Fraction(n, 3)


def test_an_ordinary_job_has_no_warning(monkeypatch):
    monkeypatch.setenv("LANG", "C.UTF-8")
    found = findings(ordinary, [1, 2, 2])
    assert (found.tried, found.warnings, found.errors) == (2, [], [])
    assert natively(ordinary).value and not Path("made.txt").exists()


@pytest.mark.parametrize("fuel", ["auto", 10**10])
def test_a_difference_shows_both_values_and_the_cause(fuel):
    (warning,) = findings(lambda n: {"most": sys.maxsize - n}, [0, 1], fuel=fuel).warnings
    assert f"(0) gives {2**63 - 1} at ['most'] on this machine, but {2**31 - 1} in" in warning
    assert "32-bit integers: keep" in warning


def timed(n):
    return {"took": timeit.timeit(int, number=1000), "n": n}


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda n: list({f"word {i}" for i in range(50)}), "the order of a set"),
        (timed, "that it uses the clock"),
        (lambda n: 1 + 1e-6 * (sys.maxsize > 2**32), "rounding that has built up"),
        (lambda n: re.compile("(") if sys.maxsize > 2**32 else {}[n], "another version"),
    ],
)
def test_what_could_differ_at_home_too_is_one_caution_and_no_difference(function, cause):
    found = findings(function, [1, 2])
    (caution,) = (each for each in found.cautions if "likely cause" in each)
    assert f"cause is {cause}" in caution and not found.differences


def test_a_timing_does_not_hide_a_difference_beside_it():
    (difference,) = findings(lambda n: timed(sys.maxsize)).differences
    assert "at ['n']" in difference


def test_a_generator_that_was_not_sent_is_taken_for_a_librarys():
    assert natively(lambda n: DICE.random()).has_drawn_from_library
    assert not natively(lambda n: random.Random(n).random()).has_drawn_from_library


def test_a_setting_of_a_library_that_is_not_sent_shows_as_a_difference(monkeypatch, request):
    import yaml

    mimetypes.init()
    monkeypatch.setitem(mimetypes.types_map, ".bond", "text/bond")
    assert "text/bond" in findings(lambda n: mimetypes.guess_type("a.bond")).differences[0]
    usual = yaml.Dumper.yaml_representers[tuple]
    request.addfinalizer(lambda: yaml.add_representer(tuple, usual))
    yaml.add_representer(tuple, yaml.representer.SafeRepresenter.represent_list)
    (difference,) = findings(lambda n: yaml.dump((n,))).differences
    assert "python/tuple" in difference and "library's setting" in difference


def test_it_is_a_difference_if_only_one_side_raises():
    there = findings(lambda n: len(range(2**40)))
    assert there.has_only_errors and "but raises OverflowError" in there.differences[0]
    here = findings(lambda n: 1 // (sys.maxsize < 2**32))
    assert not here.errors and "raises ZeroDivisionError" in here.differences[0]
    both = findings(lambda n: 1 // n, [0, 1])
    assert (len(both.errors), both.has_only_errors, both.differences) == (1, False, [])


def test_the_check_can_be_turned_off_and_never_runs_a_script(project, monkeypatch):
    monkeypatch.setattr(child, "run", lambda *_: pytest.fail("it ran natively"))
    assert not findings(lambda n: sys.maxsize, check_native=False).warnings
    project({"size.py": "import sys; print(sys.maxsize)"})
    assert not findings("size.py", [b""]).warnings


def test_a_value_that_cannot_come_back_is_refused_whatever_the_fuel():
    with pytest.raises(BondworkError, match="cannot come back"):
        findings(lambda n: iter([n]), fuel=10**10, check_native=False)


def test_a_fixed_limit_that_is_too_low_is_told_one_that_is_enough(caplog):
    findings(lambda n: sum(range(10**5)), fuel=10**6)
    enough = int(caplog.text.partition("`fuel` at ")[2].partition(":")[0])
    ready = prepared(lambda n: sum(range(10**5)), fuel=enough + 10**5)
    assert ready.trial(ready.encode(1)).output.status == "ok"


def in_a_thread(n):
    threading.Thread(target=print).start()


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda n: perf_counter() > 0, "the clock"),
        (lambda n: datetime.datetime.now().year > 0, "the clock"),
        (lambda n: os.getenv("RATE", "") is None, "the environment variable RATE"),
        (lambda n: bool(Path.cwd()), "the working or the home folder"),
        (lambda n: Path("rates.csv").read_text(), "the file rates.csv"),
        (lambda n: Path("rates.csv").exists() or True, "the file rates.csv"),
        (lambda n: [*Path().glob("*.csv")], "the working or the home folder"),
        (lambda n: os.getpid() > 0, "the process id"),
        (lambda n: os.cpu_count() == 0, "the number of processors"),
        (lambda n: socket.gethostname(), "the name of this machine"),
        (lambda n: time.localtime(10**6).tm_year, "the local time zone"),
        (lambda n: subprocess.call(["true"]), "another process"),
        (in_a_thread, "a thread"),
    ],
)
def test_what_the_sandbox_makes_up_or_lacks_is_named_once(function, named, project, monkeypatch):
    project({"rates.csv": "1"})
    monkeypatch.setenv("RATE", "3")
    (caution,) = findings(function, [1, 2]).cautions
    assert f" uses {named}" in caution


def test_what_a_task_is_given_brings_no_warning(project, monkeypatch):
    project({"home.csv": "1"})
    monkeypatch.setenv("RATE", "3")
    given = {"env": {"RATE": "4"}, "files": {"rates.csv": "home.csv"}}
    program = Program(lambda name: Path(name).read_text() + os.environ["RATE"], **given)
    assert not findings(program, ["rates.csv", "/rates.csv"]).warnings


def test_a_secret_from_the_environment_is_not_shown(monkeypatch):
    monkeypatch.setenv("API_KEY", "hunter2")
    warnings = findings(lambda n: os.getenv("API_KEY")).warnings
    assert len(warnings) == 2 and "hunter2" not in "".join(warnings)


@pytest.mark.parametrize(
    "function",
    [lambda n: random.random(), lambda n: random.Random().random(), lambda n: uuid.uuid4()],
)
def test_a_random_function_is_warned_only_of_equal_inputs(function):
    assert not findings(function, [1, 2]).warnings
    (warning,) = findings(function, [1, 2, 1]).warnings
    assert "replicates will be identical" in warning


def test_a_generator_from_outside_is_warned_of_unless_the_function_seeds_it():
    (warning,) = findings(lambda n: DICE.random(), [1, 2]).warnings
    assert "made outside it" in warning
    assert not findings(lambda n: DICE.seed(n) or DICE.random(), [1, 2]).warnings


def test_a_seed_that_is_set_at_home_is_warned_of(project):
    project(
        {"seeded.py": "import random\nrandom.seed(7)\ndef draw(n):\n    return random.random()"}
    )
    import seeded

    (warning,) = findings(seeded.draw, [1, 2]).warnings
    assert "a seed that is set outside it" in warning


def test_a_loop_of_tasks_hears_each_warning_once():
    ready = prepared(lambda n: (random.random(), os.getpid()), fuel=10**10)
    heard = [len(ready.examine_next(ready.encode(n)).warnings) for n in (1, 2, 3, 4, 5, 5, 5)]
    assert heard == [1, 0, 0, 0, 0, 1, 0]


def test_a_native_run_changes_nothing_outside_its_folder(tmp_path):
    kept, state = tmp_path / "kept", random.getstate()
    kept.write_text("kept")
    with (
        kept.open("r+b", buffering=0) as file,
        mmap.mmap(file.fileno(), 4) as mapped,
        socket.create_server(("127.0.0.1", 0)) as server,
    ):
        for change in (
            lambda n: SEEN.append(random.random()),
            lambda n: kept.write_text("lost"),
            lambda n: kept.unlink(),
            lambda n: kept.rename("moved"),
            lambda n: Path("link").symlink_to(kept) or Path("link").write_text("lost"),
            lambda n: os.unlink("kept", dir_fd=os.open(tmp_path, os.O_RDONLY)),
            lambda n: os.open("new", os.O_CREAT, dir_fd=os.open(tmp_path, os.O_RDONLY)),
            lambda n: os.fchmod(os.open(kept, os.O_RDONLY), 0o400),
            lambda n: os.truncate(kept, 0),
            lambda n: np.memmap(kept, mode="r+").fill(0),
            lambda n: np.zeros(1).tofile(kept),
            lambda n: __import__("shelve").open(str(tmp_path / "shelf")),
            lambda n: os.mkfifo(tmp_path / "pipe"),
            lambda n: __import__("sqlite3").connect(tmp_path / "base").execute("CREATE TABLE t(a)"),
            lambda n: file.write(b"lost"),
            lambda n: mapped.write(b"lost"),
            lambda n: subprocess.call(["touch", tmp_path / "touched"]),
        ):
            natively(change)
        address = server.getsockname()
        connecting = natively(lambda n: socket.create_connection(address))
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    assert [use.thing for use in connecting.uses] == ["the network"]
    assert (list(tmp_path.iterdir()), kept.read_text()) == ([kept], "kept")
    assert (SEEN, random.getstate()) == ([], state)
    assert kept.stat().st_mode & 0o200


def test_a_value_is_not_compared_if_the_function_caught_a_refusal_to_write(tmp_path):
    def save(n):
        try:
            return (tmp_path / "saved").write_text("saved")
        except OSError:
            return None

    assert not natively(save).has_ended


def test_a_native_run_is_bounded_in_time_and_in_memory():
    late = natively(lambda n: time.sleep(os.getpid() + 1000), seconds=0.3)
    assert late.is_late and "the process id" in [use.thing for use in late.uses]
    assert natively(lambda n: sum(range(10**15)), seconds=0.1).is_late
    if sys.platform == "linux":
        assert not natively(lambda n: len(bytes(4 << 30))).has_ended


def test_a_native_run_that_catches_everything_ends_though_nobody_stops_it(monkeypatch):
    def retry(n):
        for _ in range(20):
            with suppress(BaseException):
                time.sleep(1)

    endings = []
    monkeypatch.setattr(child, "_GRACE_SECONDS", 0.1)
    monkeypatch.setattr(child, "_wait", lambda pid, _: endings.append(os.waitpid(pid, 0)[1]))
    natively(retry, seconds=0.2)
    assert [*map(os.waitstatus_to_exitcode, endings)] == [-signal.SIGALRM]


def test_after_one_input_is_late_no_other_is_run(monkeypatch):
    monkeypatch.setattr(native_check, "_LEAST_SECONDS", 0.2)
    found = findings(lambda n: time.sleep(n) or sys.maxsize, [100, 0])
    assert (found.tried, found.warnings) == (2, [])


def test_values_are_compared_as_numbers_and_allow_for_rounding():
    nan, counts = float("nan"), np.arange(6).reshape(2, 3)
    for here, there in (
        ([0.1 + 0.2, nan, 1e-17, {1, 2}], [0.3, nan, 0.0, {2, 1}]),
        (counts, counts.astype("int32")),
        (np.float32(1 / 3), np.float32(0.333334)),
        (Point(1.0), Point(1 + 1e-12)),
        (Counter(counts.flat), Counter(counts.astype("int32").flat)),
        ({0.1 + 0.2: {0.1 + 0.2}}, {0.3: {0.3}}),
        ({frozenset([0, 8]): 1, "b": 2}, {"b": 2, frozenset([8, 0]): 1}),
    ):
        assert mismatch(here, there) is None
    for here, there, place in (
        (10**18, 10**18 + 1, ""),
        ({"a": [Point(1.0)]}, {"a": [Point(1.001)]}, "['a'][0].x"),
        (counts, counts % 5, "[1][2]"),
        ([1], [1, 2], ""),
        ({"a": 1}, {"b": 1}, ""),
        ({1.0}, {1.5}, ""),
        (OrderedDict(a=1, b=1), OrderedDict(b=1, a=1), ""),
        (datetime.date(2026, 1, 1), datetime.date(2000, 1, 1), ""),
    ):
        assert mismatch(here, there).place == place


def test_frames_are_compared_by_their_cells():
    import pandas as pd

    frame = pd.DataFrame({"n": [1, 2], "name": ["a", None], "day": pd.to_datetime([0, None])})
    assert mismatch(frame, frame.astype({"n": "int32"})) is None
    older = frame.assign(name=pd.Series(["a", None], dtype=object), day=frame.day.dt.as_unit("s"))
    assert mismatch(frame, older) is None
    assert mismatch(frame, frame.assign(n=[1, 3])).place == "['n'][1]"
