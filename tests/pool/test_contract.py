"""A `PoolExecutor` behaves as a `ProcessPoolExecutor` does. docs/pool.md lists the differences."""

import asyncio
import concurrent.futures
import itertools
import threading
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, as_completed, wait
from functools import partial
from multiprocessing import get_context

import pytest

import bondwork
from tests.pool.functions import (
    Box,
    Guarded,
    TooBig,
    add,
    apply,
    are_same,
    below_five,
    cube,
    draw,
    scaled,
    set_scale,
)


@pytest.fixture(scope="module", params=["processes", "bondwork"])
def make(request):
    if request.param == "bondwork":
        request.getfixturevalue("market")
    kind = ProcessPoolExecutor if request.param == "processes" else bondwork.PoolExecutor
    return partial(kind, max_workers=2, mp_context=get_context("fork"))


@pytest.fixture(scope="module")
def pool(make):
    with make() as opened:
        yield opened


def test_submit_takes_any_arguments_and_gives_plain_values(pool):
    assert isinstance(pool, concurrent.futures.Executor)
    futures = [pool.submit(add, 1), pool.submit(add, 1, 2, 3, times=2), pool.submit(add, first=4)]
    assert [future.result() for future in futures] == [1, 12, 4]
    assert all(future.exception() is None and not future.cancel() for future in futures)


def test_any_callable_is_called_or_passed(pool):
    shared = [1]
    futures = [
        pool.submit(Box(2).times, 3),
        pool.submit(apply, partial(add, 1, times=3), 1),
        pool.submit(apply, Box(2).times, factor=5),
        pool.submit(apply, Guarded(4), 1),
        pool.submit(apply, cube, 2),
        pool.submit(apply, Box, 7),
        pool.submit(apply, divmod, 7, 2),
        pool.submit(apply, are_same, shared, shared),
    ]
    assert [it.result() for it in futures] == [Box(6), 6, Box(10), 5, 8, Box(7), (3, 1), True]


def test_map_zips_its_iterables_and_keeps_their_order(pool):
    values = pool.map(add, range(100), itertools.count(5), timeout=300, chunksize=7)
    assert list(values) == [2 * n + 5 for n in range(100)]
    assert list(pool.map(add, [])) == []


def test_an_exception_is_the_tasks_own_with_its_traceback_as_the_cause(pool):
    values = pool.map(below_five, [1, 2, 7, 3])
    assert (next(values), next(values)) == (1, 2)
    with pytest.raises(TooBig) as raised:
        next(values)
    assert raised.value.args == (7,) and "in below_five" in str(raised.value.__cause__)
    error = pool.submit(below_five, 9).exception()
    assert type(error) is TooBig and error.args == (9,)


def test_an_argument_that_cannot_be_sent_fails_only_its_future(pool):
    bad, good = pool.submit(add, (n for n in [1])), pool.submit(add, 1)
    assert "generator" in str(bad.exception()) and good.result() == 1


def test_wait_as_completed_and_callbacks(pool):
    futures, called = [pool.submit(below_five, n) for n in range(6)], threading.Event()
    futures[0].add_done_callback(lambda future: future.result() == 0 and called.set())
    assert futures[5] in wait(futures, return_when=FIRST_EXCEPTION).done
    assert sorted(future.result() for future in as_completed(futures[:5])) == [0, 1, 2, 3, 4]
    assert called.wait(60)


def test_asyncio(pool):
    async def main():
        run = asyncio.get_running_loop().run_in_executor
        return await asyncio.gather(*(run(pool, add, n, 1) for n in range(5)))

    assert asyncio.run(main()) == [1, 2, 3, 4, 5]


def test_a_timeout_counts_from_the_call_of_map(pool):
    with pytest.raises(TimeoutError):
        list(pool.map(add, range(500), timeout=0))


def test_a_cancelled_future_ends_as_such_and_the_others_go_on(pool):
    futures = [pool.submit(add, n) for n in range(200)]
    cancelled = [future for future in futures[::-2] if future.cancel()]
    assert cancelled and not wait(futures, timeout=300).not_done
    assert all(future.cancelled() for future in cancelled)
    assert [future.result() for future in futures[::2]] == list(range(0, 200, 2))


def test_equal_calls_draw_different_numbers(pool):
    futures = [pool.submit(draw) for _ in range(6)]
    assert len({future.result() for future in futures}) == 6


def test_the_initializer_runs_first_and_a_map_can_be_read_after_the_block(make):
    with make(initializer=set_scale, initargs=(3,)) as pool:
        values = pool.map(scaled, (n for n in range(300)))
    assert list(values) == list(range(0, 900, 3))
    for call in (pool.submit, pool.map):
        with pytest.raises(RuntimeError, match="after shutdown"):
            call(scaled, [1])


def test_shutdown_can_cancel_and_need_not_wait(make):
    pool = make()
    futures = [pool.submit(add, n) for n in range(200)]
    pool.shutdown(cancel_futures=True)
    assert all(future.done() for future in futures) and futures[-1].cancelled()
    pool = make()
    future = pool.submit(add, 1, 2)
    pool.shutdown(wait=False)
    assert future.result(300) == 3
    pool.shutdown()


def test_bad_arguments(make, pool):
    with pytest.raises(ValueError, match="max_workers"):
        make(max_workers=0)
    with pytest.raises(TypeError, match="initializer"):
        make(initializer=3)
    with pytest.raises(ValueError, match="chunksize"):
        pool.map(add, [1], chunksize=0)
    with pytest.raises(TypeError, match="not iterable"):
        pool.map(add, 3)
    with pytest.raises(TypeError, match="not callable"):
        pool.submit(3).result()
