"""The pure decisions about computing, retrying and storing."""

from collections import Counter

import pytest

from bondwork._daemon.computing.failures import Failures
from bondwork._daemon.computing.schedule import (
    FairQueue,
    Need,
    Place,
    Timings,
    Waiting,
    chunk_size,
    runs_for_each_worker,
    to_interrupt,
    too_late,
)
from bondwork._daemon.storage.quota import Quota, Usage
from bondwork._protocol.outline import Outline
from bondwork._server import audit_load
from bondwork._work.blobs import Blob
from bondwork._work.spec import MIB, HostFailure, Limits, MachineFailure

DIED = "the worker died while it ran the task (signal 9)"


def serve(queue, seconds, runs):
    """The seconds that each client gets."""
    got = Counter()
    for _ in range(runs):
        client = queue.pop({})
        queue.charge(client, seconds[client])
        got[client] += seconds[client]
    return got


def fill(queue, client, count=1000):
    for arrival in range(count):
        queue.add(Place(1, client, 0, arrival), client)


def test_clients_share_time_and_not_turns():
    queue = FairQueue()
    fill(queue, "slow")
    fill(queue, "quick")
    assert serve(queue, {"slow": 10, "quick": 1}, 110) == {"slow": 100, "quick": 100}


def test_a_newcomer_goes_next_but_has_saved_up_nothing():
    queue, seconds = FairQueue(), {"old": 1, "new": 1}
    fill(queue, "old")
    serve(queue, seconds, 500)
    fill(queue, "new")
    assert serve(queue, seconds, 1) == {"new": 1}
    assert serve(queue, seconds, 100) == {"old": 50, "new": 50}


def test_a_client_that_is_short_of_time_gets_four_fifths():
    queue = FairQueue()
    fill(queue, "calm")
    fill(queue, "pressed")
    queue.pressed = {"pressed"}
    assert serve(queue, {"calm": 1, "pressed": 1}, 100) == {"calm": 20, "pressed": 80}


def test_rank_comes_first_then_the_deadline_and_running_time_counts():
    queue = FairQueue()
    for arrival, (rank, client, deadline) in enumerate(
        [(1, "a", 20), (1, "a", 10), (1, "b", 30), (0, "a", 40)]
    ):
        queue.add(Place(rank, client, deadline, arrival), deadline)
    assert [queue.pop({"a": 5.0}) for _ in range(5)] == [40, 30, 10, 20, None]


def test_only_what_does_not_fit_is_too_late():
    needs = [Need(b"c", 4, 10), Need(b"a", 3, 5), Need(b"b", 3, 5), Need(b"d", 3, 10)]
    assert too_late(needs, workers=1) == [b"b"]
    assert too_late(needs, workers=2) == []


def test_a_run_is_interrupted_only_for_one_that_is_running_out_of_time():
    running = {"old": Waiting(100, 3000), "young": Waiting(20, 3000), "due": Waiting(10, 30)}
    assert to_interrupt([Waiting(9, 10)], running) is None
    assert to_interrupt([Waiting(10, 10)], running) == "young"
    assert to_interrupt([Waiting(1500, 1500)], running) is None


def test_the_pace_is_not_judged_by_first_runs():
    timings = Timings()
    for seconds in (60, 60, 0.1, 0.1):
        timings.add("kind", seconds)
        assert timings.usual("kind", workers=2) is None
    timings.add("kind", 0.2)
    assert (timings.usual("kind", workers=2), timings.latest("kind")) == (0.2, 0.2)


@pytest.mark.parametrize(
    ("seconds", "last", "changes", "size"),
    [
        (None, 1000, {}, 1),
        (5.0, 1000, {}, 1),
        (0.01, 1000, {}, 10),
        (0.0001, 1000, {}, 1000),
        (0.0001, 1, {}, 8),
        (0.0001, 1000, {"limits": Limits(10**13, output=16 * MIB)}, 1000),
        (0.0001, 1000, {"input_size": 4 * MIB}, 4),
    ],
)
def test_a_chunk_is_sized_by_time_within_its_limits(seconds, last, changes, size):
    work = Outline.of_program("primes-v1", Limits(1, output=1))._replace(**changes)
    assert chunk_size(work, seconds, last) == size


def test_only_quick_runs_are_queued_ahead():
    assert [runs_for_each_worker(s) for s in (None, 1.0, 0.2, 0.0001)] == [1, 1, 2, 32]


@pytest.mark.parametrize(
    ("error", "others_run", "is_blamed"),
    [
        (HostFailure(DIED), True, True),
        (HostFailure("this machine failed to run dask-v1: KeyError: 'no memory'"), True, True),
        (HostFailure(DIED), False, False),
        (MachineFailure("any words"), True, False),
    ],
)
def test_a_task_is_blamed_only_on_a_sound_machine(error, others_run, is_blamed):
    failures, pauses = Failures(), []
    for now in range(100, 104):
        assert not failures.blames_the_task
        failures = failures.after(error, now, last_success=now - 0.5 if others_run else 0)
        pauses.append(failures.retry_at - now)
    assert failures.blames_the_task == is_blamed
    assert pauses == [0.25, 0.5, 1, 2]


def test_a_shared_file_counts_once_for_each_owner_until_its_last_task_ends():
    quota, model = Quota(10 * MIB), Blob(b"model", 6 * MIB)
    using = Usage(MIB, frozenset({model}))
    assert quota.take(b"1", "a", using)
    assert quota.take(b"2", "a", Usage(0, frozenset({model, Blob(b"more", 2 * MIB)})))
    assert not quota.take(b"3", "a", using._replace(own=MIB + 1))
    assert quota.take(b"3", "b", using)

    assert not quota.take(b"1", "a", using._replace(own=3 * MIB))
    assert quota.take(b"1", "a", using._replace(own=2 * MIB))
    quota.drop(b"1")
    assert not quota.take(b"4", "a", Usage(3 * MIB, frozenset()))
    quota.drop(b"2")
    assert quota.take(b"4", "a", Usage(10 * MIB, frozenset()))


def test_an_audit_must_fit_in_a_fifth_of_its_window():
    assert audit_load.sample_seconds([1, 9, 2, 8], sample=2) == 17
    assert audit_load.refusal(100, 20, audit_window=600) is None
    assert "606 s or more" in audit_load.refusal(100, 21, audit_window=600)
    assert "running its sample" in audit_load.refusal(1, 200, audit_window=600)
    # Each file takes requests of its own, however small it is.
    assert audit_load.carry_seconds(0, files=10_000, rate=MIB) == 1000
    assert audit_load.carry_seconds(3 * MIB, files=0, rate=MIB) == 4
