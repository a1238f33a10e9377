import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import wait

import psutil
import pytest

from bondwork._base.errors import BondworkError
from bondwork._runners import local_runner, worker
from bondwork._runners.opening import open_runner
from bondwork._sandbox.execute import execute
from bondwork._work.chunks import Request
from bondwork._work.host import CompileBounds
from bondwork._work.spec import (
    MAX_INPUT,
    MAX_OUTPUT,
    HostFailure,
    Limits,
    MachineFailure,
    MissingBlob,
    Output,
    Work,
)
from tests.support import modules
from tests.support.processes import is_gone, until, workers_of

PRIMES, ANSWER = Work("primes-v1", b"0 100"), Output("ok", b"25\n")

pytestmark = pytest.mark.usefixtures("operator_functions")


def hold(runner, tmp_path):
    """Keep a worker busy for ever. Gives the future and the worker's id."""
    mark = tmp_path / "held"
    future = runner.submit(Work("hold-v1", bytes(mark)))
    return future, int(until(lambda: mark.exists() and mark.read_text()))


def test_unruly_modules_give_the_same_result_in_separate_processes(monkeypatch):
    works, statuses = zip(*modules.UNRULY.values(), strict=True)
    with open_runner(1) as server:
        first = [server.submit(work).result(60) for work in works]
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    with open_runner(1) as auditor:
        second = [auditor.submit(work).result(60) for work in reversed(works)][::-1]
    assert first == second == [execute(work) for work in works]
    assert tuple(output.status for output in first) == statuses


def test_each_task_gets_its_own_output():
    works = [Work(modules.WORDCOUNT if n % 3 else "primes-v1", b"0 %d" % n**3) for n in range(200)]
    works.append(Work(modules.ECHO, os.urandom(MAX_INPUT), Limits(output=MAX_OUTPUT)))
    before = workers_of()
    with open_runner(2) as runner:
        assert workers_of() == before
        futures = [runner.submit(work) for work in works]
        assert [future.result(60) for future in futures] == [execute(work) for work in works]
        assert len(workers_of()) == len(before) + 2
    assert workers_of() == before
    assert futures[-1].result().data == works[-1].input


def test_a_task_that_kills_its_worker_fails_alone():
    with open_runner(1) as runner:
        pairs = [(runner.submit(Work("die-v1", b"")), runner.submit(PRIMES)) for _ in range(3)]
        for deadly, other in pairs:
            with pytest.raises(HostFailure, match=r"worker died .*signal 9"):
                deadly.result(60)
            assert other.result(60) == ANSWER


def test_a_worker_killed_while_idle_costs_no_task():
    with open_runner(1) as runner:
        pid = json.loads(runner.submit(Work("probe-v1", b"")).result(60).data)["pid"]
        os.kill(pid, signal.SIGKILL)
        os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
        assert runner.submit(Work("probe-v1", b"")).result(60).status == "ok"


def test_a_worker_that_cannot_start_fails_the_future(monkeypatch, tmp_path):
    with open_runner(1) as runner:
        with monkeypatch.context() as patch:
            patch.setattr(sys, "executable", str(tmp_path / "missing"))
            with pytest.raises(HostFailure, match="cannot start a worker"):
                runner.submit(PRIMES).result(60)
        assert runner.submit(PRIMES).result(60) == ANSWER


def test_close_ends_running_and_queued_tasks(tmp_path):
    with open_runner(1) as runner:
        running, pid = hold(runner, tmp_path)
        cancelled, queued = runner.submit(PRIMES), runner.submit(PRIMES)
        assert cancelled.cancel()
    assert is_gone(pid)
    for future in running, queued, runner.submit(PRIMES):
        with pytest.raises(HostFailure, match="closed"):
            future.result(0)


def test_a_cancelled_task_does_not_run(tmp_path):
    with open_runner(1) as runner:
        _, pid = hold(runner, tmp_path)
        assert runner.submit(Work("hold-v1", bytes(tmp_path / "second"))).cancel()
        os.kill(pid, signal.SIGKILL)
        assert runner.submit(PRIMES).result(60) == ANSWER
    assert not (tmp_path / "second").exists()


def test_a_task_cancelled_while_it_runs_frees_its_worker(tmp_path, monkeypatch):
    monkeypatch.setattr(local_runner, "GRACE_SECONDS", 0.05)
    with open_runner(1) as runner:
        running, pid = hold(runner, tmp_path)
        assert running.running() and running.cancel()
        assert wait([running], 0).done == {running}
        assert runner.submit(PRIMES).result(60) == ANSWER
        assert is_gone(pid)


def test_a_worker_that_dies_takes_its_children_along_and_is_replaced(tmp_path):
    with open_runner(1) as runner:
        with pytest.raises(HostFailure, match="worker died"):
            runner.submit(Work("forks-v1", bytes(tmp_path / "child"))).result(60)
        assert runner.submit(PRIMES).result(60) == ANSWER
        assert until(lambda: is_gone(int((tmp_path / "child").read_text())))


@pytest.mark.parametrize("grace", [0, 2], ids=["while it compiles", "while it runs"])
def test_a_runtimes_first_task_can_be_cancelled(setup_of, blobs, monkeypatch, grace):
    endless = setup_of(modules.module("(loop (br 0))"))
    monkeypatch.setattr(worker, "KNOWN_MODULES", {endless.module.hash})
    monkeypatch.setattr(local_runner, "GRACE_SECONDS", grace)
    with open_runner(1, blobs=blobs) as runner:
        running = runner.submit(Work(endless, b"", Limits(10**13)))
        assert until(running.running) and running.cancel()
        assert runner.submit(PRIMES).result(60) == ANSWER


def test_only_a_shortage_is_the_machines_fault_whatever_the_words():
    with open_runner(1) as runner:
        for name, data, kind in (
            ("starved-v1", b"", MachineFailure),
            ("starved-v1", b"disk", MachineFailure),
            ("blames-v1", b"", HostFailure),
            ("die-v1", b"", HostFailure),
        ):
            assert type(runner.submit(Work(name, data)).exception(60)) is kind
    assert type(runner.submit(PRIMES).exception()) is MachineFailure


def test_items_give_what_tasks_give(setup_of, blobs):
    inputs, limits = [b"0 100", b"", b"0 1000000", b"0 9000", b"0 100"], Limits(10**6, output=30)
    programs = "primes-v1", modules.WORDCOUNT, modules.RANDOM, modules.MEMORY_GRAB, b"invalid"
    with open_runner(1, blobs=blobs) as runner:
        assert runner.size == 1
        for program in *programs, setup_of(modules.copier("in", "out"), input_as="in"):
            expected = [execute(Work(program, each, limits), blobs).encode() for each in inputs]
            assert (
                runner.submit_chunk(program, Request(limits, inputs)).result(60).outputs == expected
            )
        assert runner.submit_chunk("primes-v1", Request(limits, [])).result(60).outputs == []
        with pytest.raises(HostFailure, match="ValueError"):
            runner.submit_chunk("broken-v1", Request(limits, inputs)).result(60)
        with pytest.raises(BondworkError, match="the input has"):
            runner.submit_chunk("primes-v1", Request(limits, [b"", bytes(MAX_INPUT + 1)]))


def test_a_missing_blob_is_named_and_the_task_runs_once_it_is_back(setup_of, blobs):
    work = Work(setup_of(modules.copier("a", "b"), {"a": b"given"}), b"")
    blobs.remove((lost := work.program.files["a"]).hash)
    with open_runner(1, blobs=blobs) as runner:
        failure = runner.submit(work).exception(60)
        assert isinstance(failure, MissingBlob) and failure.blob == lost
        blobs.put([b"given"])
        assert runner.submit(work).result(60).files == {"b": b"given"}


def test_a_worker_has_no_keys_sockets_or_web3(monkeypatch):
    monkeypatch.setenv("BONDWORK_KEY", "secret")
    with socket.create_server(("127.0.0.1", 0)) as listener, open_runner(1) as runner:
        listener.set_inheritable(True)
        runner.submit(Work(modules.WORDCOUNT, b"")).result(60)
        seen = json.loads(runner.submit(Work("probe-v1", b"")).result(60).data)
        assert psutil.Process(seen["pid"]).connections("inet") == []
    assert not [name for name in seen["environ"] if name.startswith("BONDWORK_")]
    assert not {"web3", "eth_account", "numpy", "pytest"} & set(seen["modules"])


def test_a_function_that_prints_and_reads_does_no_harm():
    with open_runner(1) as runner:
        noisy, other = runner.submit(Work("noisy-v1", b"")), runner.submit(PRIMES)
        assert (noisy.result(60), other.result(60)) == (Output("ok"), ANSWER)


def test_a_module_that_overwhelms_the_compiler_is_no_result_and_is_not_compiled_again(monkeypatch):
    monkeypatch.setattr(worker, "_shunned", {})
    bomb = Work(modules.module("(loop (br_if 0 (i32.load (i32.const 0))))" * 100_000), b"")
    with open_runner(1, bounds=CompileBounds(seconds=1)) as runner:
        with pytest.raises(HostFailure, match="too much time or memory to compile"):
            runner.submit(bomb).result(60)
        pid = json.loads(runner.submit(Work("probe-v1", b"")).result(60).data)["pid"]
        with pytest.raises(HostFailure, match="too much time or memory to compile"):
            runner.submit(bomb).result(60)
        assert not is_gone(pid)
        # The bound is on compiling alone.
        long = Work(modules.ENDLESS_LOOP, b"", Limits(fuel=10**9))
        assert runner.submit(long).result(60).status == "out-of-fuel"


UNGUARDED_SCRIPT = """
import signal, sys
from bondwork._runners.opening import open_runner
from bondwork._work.spec import Work

signal.signal(signal.SIGINT, lambda *_: None)
print("started", flush=True)
runner = open_runner(2)
runner.submit(Work("hold-v1", sys.argv[1].encode() + b"/held"))
print(runner.submit(Work("gate-v1", sys.argv[1].encode() + b"/gate")).result().data, flush=True)
sys.stdin.read()
"""


@pytest.mark.parametrize("end", ["kill", "exit"])
def test_workers_survive_ctrl_c_but_not_their_parent(operator_functions, tmp_path, end):
    script, gate = operator_functions / "script.py", tmp_path / "gate"
    script.write_text(UNGUARDED_SCRIPT)
    gate.mkdir()
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, script, tmp_path], process_group=0, **pipes) as parent:
        try:
            until(lambda: (tmp_path / "held").exists() and list(gate.iterdir()))
            pids = [child.pid for child in workers_of(parent.pid)]
            assert len(pids) == 2
            os.killpg(parent.pid, signal.SIGINT)
            (gate / "open").touch()
            assert [parent.stdout.readline() for _ in range(2)] == [b"started\n", b"b'through'\n"]
            if end == "kill":
                parent.kill()
            assert parent.communicate(timeout=30) == (b"", b"")
            until(lambda: all(map(is_gone, pids)), 30)
        finally:
            parent.kill()


@pytest.mark.parametrize("workers", [0, -1, 1.5, 10**6])
def test_a_bad_number_of_workers_is_refused(workers):
    with pytest.raises(BondworkError, match="number of workers"):
        open_runner(workers)
