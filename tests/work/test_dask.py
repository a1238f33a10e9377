import sys
from concurrent.futures import wait

import pytest

from bondwork._base.errors import BondworkError
from bondwork._local.node import reserved_port
from bondwork._runners import dask_runner
from bondwork._runners.opening import open_runner
from bondwork._sandbox.execute import execute
from bondwork._work.chunks import Request
from bondwork._work.spec import HostFailure, Limits, MachineFailure, MissingBlob, Output, Work
from tests.support import modules
from tests.support.cluster import Cluster
from tests.support.processes import is_gone, until

PRIMES = Work("primes-v1", b"0 100")


@pytest.fixture
def nowhere():
    with reserved_port() as port:
        yield f"tcp://127.0.0.1:{port}"


def test_every_task_finishes_when_one_of_two_workers_is_killed(
    operator_functions, tmp_path, monkeypatch
):
    monkeypatch.setattr(dask_runner, "CONNECT_SECONDS", 60)
    gate = tmp_path / "gate"
    gate.mkdir()
    works = [Work(modules.WORDCOUNT, b"word " * n) for n in range(30)]
    works += [work for work, _ in modules.UNRULY.values()]
    with Cluster(tmp_path) as cluster, open_runner(dask=cluster.address) as runner:
        held = [runner.submit(Work("gate-v1", bytes(gate))) for _ in range(2)]
        until(lambda: len(list(gate.iterdir())) == 2)  # Both workers are in the middle of a task.
        pids = [int(path.name) for path in gate.iterdir()]
        futures = [runner.submit(work) for work in works]
        cluster.kill_busy_worker()
        until(lambda: sum(map(is_gone, pids)) == 1)
        (gate / "open").touch()
        assert [future.result(60) for future in held] == [Output("ok", b"through")] * 2
        assert [future.result(60) for future in futures] == [execute(work) for work in works]

        # A task that kills its process does not cost the cluster its last worker.
        with pytest.raises(HostFailure, match="worker died"):
            runner.submit(Work("die-v1", b"")).result(60)
        assert type(runner.submit(Work("starved-v1", b"")).exception(60)) is MachineFailure
        assert type(runner.submit(Work("blames-v1", b"")).exception(60)) is HostFailure
        with pytest.raises(HostFailure, match="not installed"):
            runner.submit(Work("absent-v1", b"")).result(60)
        assert runner.submit(PRIMES).result(60) == Output("ok", b"25\n")

        (gate / "open").unlink()
        unfinished = runner.submit(Work("gate-v1", bytes(gate)))
        until(unfinished.running)
        runner.close()
        with pytest.raises(HostFailure, match="closed"):
            unfinished.result(0)


@pytest.mark.slow
def test_each_worker_gets_each_blob_once(
    operator_functions, tmp_path, setup_of, blobs, monkeypatch
):
    monkeypatch.setattr(dask_runner, "PIECE", 1000)
    monkeypatch.setattr(dask_runner, "CONNECT_SECONDS", 60)
    given = {"a": bytes(range(250)) * 10, "empty": b"", **{f"f{n}": b"%d" % n for n in range(30)}}
    setup, sent, batches = setup_of(modules.copier("a", "b"), given), [], dask_runner._batches

    def counted(*arguments):
        for batch in batches(*arguments):
            sent.extend(len(piece) for _, _, piece in batch)
            yield batch

    monkeypatch.setattr(dask_runner, "_batches", counted)
    expected, size = execute(Work(setup, b""), blobs), sum(blob.size for blob in setup.blobs)
    with Cluster(tmp_path) as cluster, open_runner(dask=cluster.address, blobs=blobs) as runner:
        assert runner.size == 2

        def sent_after_more_tasks():
            futures = [runner.submit_chunk(setup, Request(Limits(), [b""] * 3)) for _ in range(40)]
            assert [one.result(60).outputs for one in futures] == [[expected.encode()] * 3] * 40
            return sum(sent)

        # Dask decides when the second worker gets its first task.
        until(lambda: sent_after_more_tasks() > size)
        assert sent_after_more_tasks() == 2 * size

        # A worker's damaged copy is sent again. The party's own is named.
        for path in tmp_path.rglob(setup.files["a"].hash.hex()):
            path.write_bytes(bytes(2500))
        assert runner.submit(Work(setup, b"")).result(60) == expected
        other = setup_of(modules.WORDCOUNT, {"a": b"damaged"})
        blobs.find(other.files["a"]).write_bytes(b"DAMAGED")
        failure = runner.submit(Work(other, b"")).exception(60)
        assert isinstance(failure, MissingBlob) and failure.blob == other.files["a"]

        held = runner.submit(Work("hold-v1", bytes(mark := tmp_path / "held")))
        pid = int(until(lambda: mark.exists() and mark.read_text()))
        assert held.cancel()
        until(lambda: is_gone(pid), 30)


@pytest.mark.deep
def test_the_runner_outlives_its_scheduler(operator_functions, tmp_path):
    with Cluster(tmp_path, workers=1) as cluster, open_runner(dask=cluster.address) as runner:
        assert runner.submit(PRIMES).result(60).data == b"25\n"
        mark = tmp_path / "held"
        held = runner.submit(Work("hold-v1", bytes(mark)))
        until(mark.exists)
        cluster.stop()
        lost = [held, *(runner.submit(PRIMES) for _ in range(50))]
        assert not wait(lost, 60).not_done
        assert all(isinstance(future.exception(), MachineFailure) for future in lost)
        cluster.start()
        until(lambda: runner.submit(PRIMES).exception(60) is None, 60)


def test_an_unreachable_scheduler_is_one_line(monkeypatch, capfd, nowhere):
    monkeypatch.setattr(dask_runner, "CONNECT_SECONDS", 0.2)
    with pytest.raises(BondworkError, match=f"cannot reach the Dask scheduler at {nowhere}") as e:
        open_runner(dask=nowhere)
    assert "\n" not in str(e.value)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("address", ["", "127.0.0.1", "http://127.0.0.1:8787", "tcp://127.0.0.1"])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(BondworkError, match="not a Dask scheduler such as"):
        open_runner(dask=address)


def test_without_dask_the_error_says_how_to_install_it(monkeypatch, nowhere):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(BondworkError, match=r'pip install "\.\[dask\]"'):
        open_runner(dask=nowhere)
