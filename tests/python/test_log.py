"""Tests what a task prints, in the real sandbox."""

import logging
import sys
from pathlib import Path

import pytest

from bondwork import Program
from bondwork._programs.outputs import log_of, value_of
from bondwork._python.guest import ending
from bondwork._python.guest.streams import Log
from tests.python.running import output


def talk(lines):
    for line in range(lines):
        print("line", line)
    print("é", file=sys.stderr)
    logging.getLogger("mine").warning("done")
    return 1 / (lines - 1)


def test_what_a_function_prints_or_logs_comes_back_in_order_even_if_it_raises():
    fine, raised = output(talk, 2), output(talk, 1)
    assert (value_of("ok", fine.data), log_of(fine.data)) == (1, "line 0\nline 1\né\ndone\n")
    assert (raised.status, log_of(raised.data)) == ("exit-1", "line 0\né\ndone\n")


def test_a_long_log_keeps_its_head_and_its_tail_and_says_how_much_is_cut():
    ended = output(talk, 5000)
    whole = "".join(f"line {line}\n" for line in range(5000)) + "é\ndone\n"
    head, _, rest = log_of(ended.data).partition("\n[")
    count, _, tail = rest.partition(" bytes were cut]\n")
    assert whole.startswith(head) and whole.endswith(tail) and min(len(head), len(tail)) > 8000
    assert len(f"{head}{tail}".encode()) + int(count.replace(",", "")) == len(whole.encode())
    assert output(talk, 5000) == ended


def test_a_log_fits_any_room():
    for size in 0, 1, 50, 9000, 40_000:
        log = Log()
        for start in range(0, size, 700):
            log.add(memoryview("é".encode() * size)[start : min(start + 700, size)])
        for room in (*range(-1, 120), ending.LONGEST_LOG, 10**6):
            assert len(log.section(room)) <= max(min(room, ending.LONGEST_LOG), 0)


@pytest.mark.parametrize("spare", [0, 200])
def test_the_log_gives_way_to_the_value_and_the_files(spare):
    def fill(size):
        print("x" * 5000)
        Path("kept").write_bytes(Path("given").read_bytes()[:size])
        return "v" * size

    needed = len(ending.pack(ending.VALUE, b"v" * 1003)) + 8 + len("kept") + 1000
    ended = output(Program(fill, files={"given": bytes(9000)}), 1000, output_size=needed + spare)
    assert value_of(ended.status, ended.data) == "v" * 1000 and len(ended.files["kept"]) == 1000
    assert ("bytes were cut" in log_of(ended.data)) == bool(spare)


@pytest.mark.parametrize(("limit", "log"), [(1001, ""), (2000, "note\n")])
def test_a_scripts_stderr_is_its_log_and_its_stdout_stays_as_it_is(project, limit, log):
    project({"a.py": "import sys\nprint('note', file=sys.stderr)\nprint('x' * 1000)\n"})
    ended = output("a.py", output_size=limit)
    assert (value_of(ended.status, ended.data), log_of(ended.data)) == (b"x" * 1000 + b"\n", log)


@pytest.mark.parametrize(("limit", "log"), [(1000, ""), (2000, "one\ntwo\n")])
def test_what_goes_straight_to_a_descriptor_counts_too(project, limit, log):
    said = "print('one', file=sys.stderr, flush=True)\nos.write(2, b'two\\n')"
    project({"a.py": f"import os, sys\n{said}\nos.write(1, bytes(1000))\n"})
    ended = output("a.py", output_size=limit)
    assert (value_of(ended.status, ended.data), log_of(ended.data)) == (bytes(1000), log)
