"""An executor shares its key with forked children, other processes and its own callbacks."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import pytest

import bondwork
from bondwork._protocol.events import Refunded
from bondwork._protocol.messages import CANCEL, INPUTS
from tests.support.processes import until
from tests.support.proxy import asking, estimating
from tests.support.world import WAGE

FORK = multiprocessing.get_context("fork")


@pytest.fixture
def settings(world):
    world.open()
    return world.peers | {
        "rpc": world.rpc["client"].url,
        "escrow": world.escrow.address,
        "private_key": world.wallets["client"].account.key.hex(),
        "state_dir": world.settings["state_dir"],
    }


@contextmanager
def opened(settings):
    executor = bondwork.Executor(**settings)
    try:
        yield executor
    finally:
        executor.shutdown(wait=False)


def in_a_child(run):
    child = FORK.Process(target=run, daemon=True)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def outsource(settings):
    with bondwork.Executor(**settings) as executor:
        return executor.submit("upper-v1", "hello").result(60).output


def test_a_child_can_neither_use_nor_harm_what_it_inherits(settings, gate):
    with opened(settings) as executor:
        results = executor.map("upper-v1", ["one", "two"])
        assert next(results).output == b"ONE"
        future, called = executor.submit("gate-v1", gate.input), []
        future.add_done_callback(called.append)

        def use_it():
            for use in (future.result, executor.summary, results.__next__):
                with pytest.raises(bondwork.BondworkError, match="across a fork"):
                    use()
            with pytest.raises(bondwork.BondworkError, match="across a fork"):
                executor.map("upper-v1", ["more"])
            assert not future.cancel() and not called
            executor.shutdown(cancel_futures=True)

        in_a_child(use_it)
        gate.open()
        assert (future.result(60).output, next(results).output) == (b"through", b"TWO")
        assert executor.submit("upper-v1", "after").result(60).output == b"AFTER"


def test_a_pool_that_forked_under_one_executor_does_not_hold_up_the_next(settings):
    with ProcessPoolExecutor(1, FORK) as pool:
        with opened(settings) as first:
            first.submit("upper-v1", "one").result(60)
            assert pool.submit(abs, -1).result() == 1
        assert outsource(settings) == b"HELLO"


def test_children_make_their_own_executors_during_and_after_the_parents(settings):
    with ProcessPoolExecutor(2, FORK) as pool:
        with bondwork.Executor(**settings) as executor:
            results = executor.map("upper-v1", ["one"])
            assert list(pool.map(outsource, [settings] * 2, timeout=60)) == [b"HELLO"] * 2
        assert pool.submit(outsource, settings).result(60) == b"HELLO"
    assert [result.output for result in results] == [b"ONE"]


def test_a_session_that_waits_for_anothers_client_names_it(settings, world, advance, caplog):
    other, trap = world.submit_up_to("client", estimating("submit"))
    with opened(settings) as executor:
        future = executor.submit("upper-v1", "mine")
        until(lambda: "waiting for another" in caplog.text or advance(1) or time.sleep(0.1))
        assert f"process {other.pid} " in caplog.text
        trap.let_through()
        assert future.result(60).output == b"MINE"


def test_a_result_is_collected_only_once_its_future_has_it(settings, world, gate):
    with bondwork.Executor(**settings) as executor:
        seen = []
        executor.submit("gate-v1", gate.input).add_done_callback(
            lambda _: seen.extend(world.query("client", "SELECT ended_at FROM tasks"))
        )
        gate.open()
    assert seen == [(None,)] != world.query("client", "SELECT ended_at FROM tasks")


def test_a_cancel_that_comes_too_late_leaves_the_job_as_it_was(settings, world, gate):
    with opened(settings) as executor:
        future = executor.submit("gate-v1", gate.input)
        gate.worker()
        assert not future.cancel()
        assert world.query("client", "SELECT stopped FROM jobs") == [(None,)]
        gate.open()
        assert future.result(60).output == b"through"


def test_a_cancel_that_gets_no_answer_still_ends_in_a_result(settings, world, monkeypatch):
    monkeypatch.setattr("bondwork._client.api.futures._ANSWER_SECONDS", 0.5)
    uploading = world.http["server"].trap(asking(INPUTS))
    cancelling = world.http["server"].trap(asking(CANCEL))
    with opened(settings) as executor:
        future = executor.submit("upper-v1", "hello")
        uploading.wait()
        until(lambda: world.query("server", "SELECT count(*) FROM logs")[0][0] > 1)
        assert not future.cancel()
        cancelling.let_through()
        world.wait_for(Refunded)
        uploading.let_through()
        assert future.result(60).output == b"HELLO"
        assert executor.summary().spent == WAGE


def test_a_cancel_before_the_input_is_sent_needs_no_answer(settings, world):
    submitting = world.rpc["client"].trap(estimating("submit"))
    with bondwork.Executor(**settings) as executor:
        future = executor.submit("upper-v1", "hello")
        submitting.wait()
        assert future.cancel() and future.cancelled()
        submitting.let_through()
    assert executor.summary().spent == 0
    assert not any(map(asking(INPUTS), world.http["server"].requests))
