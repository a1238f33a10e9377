"""Keeps a runner fed, from a thread of its own so that a slow node leaves no worker idle."""

import math
import sqlite3
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import NamedTuple, Protocol

from bondwork._base import clock, threads
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._daemon.computing import schedule
from bondwork._daemon.computing.failures import Failures
from bondwork._daemon.computing.schedule import FairQueue, Need, Place, Timings, Waiting
from bondwork._protocol.outline import Outline
from bondwork._work.chunks import Allowance, Ran, Request
from bondwork._work.spec import MIB, Code, HostFailure, Limits, MachineFailure

_SAVE_SECONDS, _SAVE_AGAIN_SECONDS = 0.05, 1.0
_MOST_UNSAVED = 32 * MIB
_MOST_QUEUED = 1024 * MIB
"""The inputs and outputs of the runs at the runner may come to this much."""
_PROBE = ("primes-v1", Request(Limits(fuel=10**6), [b"0 10"]))
_UNKNOWN_SECONDS = 1.0
_PREPARING = range(-1, -1)
"""It has no items, and no chunk starts where it does."""
COMPILING = range(0)
"""At the head of `todo`, this has the program compiled before any item starts."""
_MOST_LEFT_OUT = 8
"""A computation ends once the host has failed at so many of its items."""


class Submits(Protocol):
    """A daemon uses only this much of a runner."""

    @property
    def size(self) -> int: ...

    def submit_chunk(self, program: Code, request: Request) -> Future[Ran]: ...


class Allowances(Protocol):
    """They decide how far a computation goes that may end before all its items are done."""

    def allow(self, items: int, in_flight: Sequence[Allowance], workers: int) -> Allowance | None:
        """None means that no item may start. With nothing in flight, the computation then ends."""

    def add(self, finished: "Finished") -> None: ...


Inputs = tuple[Code, Request]
Load = Callable[[range], Inputs]


@dataclass(eq=False)
class Computation:
    """This is left to run of one task: its one input, a bundle's items, or a sample of them."""

    task: bytes
    client: str
    rank: int
    deadline: float
    outline: Outline
    kind: Hashable
    """Items of one kind are expected to take about as long as each other."""
    todo: deque[range]
    load: Load | None = None
    prepare: Callable[[], Load] | None = None
    """This gives `load`, on a thread of its own, when the task's turn first comes."""
    allowances: Allowances | None = None
    """With these it may end early, and it leaves out an item that the host cannot run."""

    _runs: dict["_Run", Allowance] = field(init=False, default_factory=dict)
    _left_out: int = field(init=False, default=0)
    _is_stopped: bool = field(init=False, default=False)
    _arrival: int = field(init=False, default_factory=count().__next__)
    _failures: dict[int, Failures] | None = field(init=False, default=None)
    """The key is the first item of a chunk."""
    _last_chunk: int = field(init=False, default=1)
    _is_queued: bool = field(init=False, default=False)
    _added_at: float = field(init=False, default_factory=clock.monotonic)
    _was_interrupted: bool = field(init=False, default=False)
    _has_begun: bool = field(init=False, default=False)


class Finished(NamedTuple):
    """`outputs` are encoded. There are none after compiling, or if nothing was left to run."""

    task: bytes
    first: int
    outputs: list[bytes]
    fuels: list[int]
    seconds: float


@dataclass(eq=False)
class _Run:
    computation: Computation
    items: range
    future: Future[Ran]
    expected: float
    size: int
    started: float | None = None
    """This is told from the order in which the runner takes them."""


class Computing:
    """Call every method but `close` under `lock`, which also covers the calls that this makes.

    A task that `is_done` stays until it is dropped. One that is not dropped after `cannot_run`,
    whose last argument says whether the task is to blame, is tried again.
    """

    def __init__(
        self,
        runner: Submits,
        lock: threading.RLock,
        save: Callable[[Sequence[Finished]], None],
        cannot_run: Callable[[bytes, BondworkError, bool], None],
        cannot_save: Callable[[Exception], None],
        ranks_across_clients: bool = True,
    ) -> None:
        self._runner, self._lock = runner, lock
        self._store, self._cannot_run, self._cannot_save = save, cannot_run, cannot_save
        self._computations: dict[bytes, Computation] = {}
        self._queue = FairQueue[Computation](ranks_across_clients)
        self._paused: dict[Computation, float] = {}
        self._preparing: dict[str, tuple[Computation, Future[Load]]] = {}
        self._runs: dict[_Run, None] = {}
        self._ended: deque[tuple[_Run, float]] = deque()
        self._unsaved: list[tuple[Computation, Finished]] = []
        self._unsaved_bytes, self._save_at = 0, 0.0
        self._timings = Timings()
        self._probe: Future[Ran] | None = None
        self._last_success = 0.0
        self._news, self._is_closed = threading.Event(), False
        self.is_failing = False
        """The machine has lately failed at the simplest task."""
        self._thread = threads.start("computing", self._work)

    def __contains__(self, task: bytes) -> bool:
        return task in self._computations

    def __len__(self) -> int:
        return len(self._computations)

    def close(self) -> None:
        self._is_closed = True
        self._news.set()
        self._thread.join(10)

    def check(self) -> None:
        """Raise what has stopped the thread, if anything has."""
        if self._thread.done() and (crash := self._thread.exception()):
            # Not the error itself: a turn takes some for passing ones, and would go on for ever.
            raise RuntimeError("the thread that feeds the workers has failed") from crash

    def add(self, computation: Computation) -> None:
        self._computations[computation.task] = computation
        self._take_back(lambda run: run.computation.rank > computation.rank)
        self._enqueue(computation)
        self._news.set()

    def drop(self, task: bytes) -> None:
        if computation := self._computations.pop(task, None):
            self._paused.pop(computation, None)
            for run in computation._runs:
                run.future.cancel()

    def stop(self, task: bytes) -> bool:
        """Start no further item of a task that may end early, and say whether it is one."""
        if (one := self._computations.get(task)) is None or not one.allowances:
            return False
        if not one._is_stopped:
            one._is_stopped = True
            self._take_back(lambda run: run.computation is one)
            self._go_on(one)
            self._news.set()
        return True

    def is_done(self, task: bytes) -> bool:
        """Only `save` may ask, since at other times outputs may be waiting for it."""
        one = self._computations.get(task)
        return one is not None and not one.todo and not one._runs

    def has_begun(self, task: bytes) -> bool:
        return task in self._computations and self._computations[task]._has_begun

    def has_failed(self, task: bytes) -> bool:
        """Whether the host has failed at `task`, which may then never be done."""
        return task in self._computations and bool(self._computations[task]._failures)

    def has_left_out(self, task: bytes) -> bool:
        return task in self._computations and bool(self._computations[task]._left_out)

    def too_late(self, now: float) -> list[bytes]:
        """Name the tasks that, at the pace seen, would be late even with every worker."""
        workers = self._runner.size
        needs: defaultdict[str, list[Need]] = defaultdict(list)
        usual: dict[Hashable, float | None] = {}
        for one in self._computations.values():
            if one.kind not in usual:
                usual[one.kind] = self._timings.usual(one.kind, workers)
            if one.todo and (seconds := usual[one.kind]):
                needed, left = seconds * sum(map(len, one.todo)), one.deadline - now
                # One that can end early is late only behind others.
                needed = min(needed, left * workers) if one.allowances else needed
                needs[one.client].append(Need(one.task, needed, left))
        clients = len({one.client for one in self._computations.values()})
        self._queue.pressed = {
            client for client, own in needs.items() if schedule.too_late(own, workers / clients)
        }
        # With no worker just now, nothing is known of how many there will be.
        pressed = self._queue.pressed if workers else ()
        return [task for client in pressed for task in schedule.too_late(needs[client], workers)]

    def cannot_start(self, now: float) -> list[bytes]:
        """Name the waiting tasks of which, at the pace seen, no further item would be in time."""
        running = {run.computation for run in self._runs if run.started}
        waiting = [one for one in self._computations.values() if one.todo and one not in running]
        kinds = {one.kind for one in waiting}
        usual = {kind: self._timings.usual(kind, self._runner.size) or 0.0 for kind in kinds}
        return [one.task for one in waiting if now + usual[one.kind] > one.deadline]

    def make_way(self, now: float) -> None:
        """Interrupt a long run for a client's most urgent task that has waited half its time."""
        moment, runs = clock.monotonic(), [run for run in self._runs if run.started]
        if len(runs) < self._runner.size or not runs or any(run.future.done() for run in runs):
            return
        busy: defaultdict[tuple[int, str], float] = defaultdict(lambda: math.inf)
        for own in (run.computation for run in runs):
            busy[own.rank, own.client] = min(busy[own.rank, own.client], own.deadline)
        waiting = [
            Waiting(moment - one._added_at, one.deadline - now)
            for one in self._computations.values()
            if one._is_queued and one.deadline < busy[one.rank, one.client]
        ]
        candidates = {
            run: Waiting(moment - (run.started or moment), run.computation.deadline - now)
            for run in runs
            if not run.computation._was_interrupted
        }
        if (run := schedule.to_interrupt(waiting, candidates)) and run.future.cancel():
            run.computation._was_interrupted = True
            run.computation.todo.appendleft(run.items)
            self._enqueue(run.computation)

    def _work(self) -> None:
        while not self._is_closed:
            self._news.clear()
            with self._lock:
                self._collect()
                self._feed()
                self._save()
                is_busy = self._computations or self._runs or self._unsaved or self._probe
                if not is_busy and not self._queue:
                    self._queue.start_afresh()
            self._news.wait(_SAVE_SECONDS if is_busy else None)

    def _is_wanted(self, computation: Computation) -> bool:
        return self._computations.get(computation.task) is computation

    def _enqueue(self, one: Computation) -> None:
        if self._is_wanted(one) and not one._is_queued and one not in self._paused:
            one._is_queued = True
            self._queue.add(Place(one.rank, one.client, one.deadline, one._arrival), one)

    def _go_on(self, one: Computation) -> None:
        """Queue what is left, or else see that `save` hears of the end."""
        if one._is_stopped:
            one.todo.clear()
        if one.todo:
            self._enqueue(one)
        elif not one._runs and not (self._unsaved and self._unsaved[-1][0] is one):
            self._unsaved.append((one, Finished(one.task, 0, [], [], 0.0)))

    def _collect(self) -> None:
        now = clock.monotonic()
        if self._probe and self._probe.done():
            self.is_failing = self._probe.exception() is not None
            self._last_success = self._last_success if self.is_failing else now
            self._probe = None
        while self._ended:
            self._end(*self._ended.popleft())
        for client, (computation, future) in list(self._preparing.items()):
            if future.done():
                del self._preparing[client]
                self._prepared(computation, future)
        for computation in [one for one, until in self._paused.items() if until <= now]:
            del self._paused[computation]
            self._enqueue(computation)

    def _end(self, run: _Run, at: float) -> None:
        if run not in self._runs:
            return
        del self._runs[run], run.computation._runs[run]
        one, seconds = run.computation, at - (run.started or at)
        self._mark_started(at)
        self._queue.charge(one.client, seconds)
        if not self._is_wanted(one):
            if seconds >= schedule.SLOW_SECONDS and run.items:
                # Or a kind whose runs never end in time would never be known as slow.
                self._timings.add(one.kind, seconds / len(run.items))
            return
        if not run.future.cancelled():
            if error := run.future.exception():
                self._fail(one, run.items, error)
            else:
                self._last_success, self.is_failing = at, False
                self._keep(run, Finished(one.task, run.items.start, *run.future.result(), seconds))
        self._go_on(one)

    def _keep(self, run: _Run, finished: Finished) -> None:
        one, outputs = run.computation, finished.outputs
        if run.started and outputs:
            self._timings.add(one.kind, finished.seconds / len(outputs))
        if one._failures:
            one._failures.pop(run.items.start, None)
        if unstarted := run.items[len(outputs) :]:
            one.todo.appendleft(unstarted)
        if one.allowances:
            one.allowances.add(finished)
        self._unsaved.append((one, finished))
        self._unsaved_bytes += sum(map(len, outputs))

    def _mark_started(self, at: float) -> None:
        for run, _ in zip(self._runs, range(max(self._runner.size, 1)), strict=False):
            if run.started is None:
                run.started = at
                run.computation._has_begun |= bool(run.items)

    def _prepared(self, one: Computation, future: Future[Load]) -> None:
        if error := future.exception():
            self._fail(one, _PREPARING, error)
            return
        if one._failures:
            one._failures.pop(_PREPARING.start, None)
        one.load = future.result()
        self._go_on(one)

    def _fail(self, one: Computation, items: range, error: BaseException) -> None:
        if isinstance(error, OSError | sqlite3.Error | MemoryError):
            error = MachineFailure(f"the runner failed: cannot read the state: {error}")
        if not isinstance(error, BondworkError):
            raise error
        is_hosts = isinstance(error, HostFailure)
        may_leave_out = bool(one.allowances and items and is_hosts)
        one._failures = known = one._failures or {}
        failures = known.get(items.start, Failures())
        known[items.start] = failures.after(error, clock.monotonic(), self._last_success)
        is_to_blame = known[items.start].blames_the_task or not is_hosts
        if self._is_wanted(one):
            self._cannot_run(one.task, error, is_to_blame and not may_leave_out)
        if not self._is_wanted(one):
            return
        if may_leave_out and is_to_blame and len(items) == 1:
            warn(f"an item of task {one.task.hex()[:16]} is left out: {error}")
            del known[items.start]
            one._left_out += 1
            one._is_stopped |= one._left_out >= _MOST_LEFT_OUT
            return
        warn(f"a task will be run again: {error}")
        if may_leave_out and (half := len(items) // 2):
            # In halves, until the item that fails is alone.
            del known[items.start]
            one.todo.extendleft((items[half:], items[:half]))
            return
        if items is not _PREPARING:
            one.todo.appendleft(items)
        self._paused[one] = known[items.start].retry_at
        if is_hosts and self._probe is None:
            self._probe = self._runner.submit_chunk(*_PROBE)

    def _feed(self) -> None:
        now, workers = clock.monotonic(), max(self._runner.size, 1)
        begun = [run.started for run in self._runs if run.started]
        is_stalled = len(begun) >= workers and now - max(begun) > schedule.SLOW_SECONDS
        if is_stalled:
            self._take_back(lambda _: True)
        running: defaultdict[str, float] = defaultdict(float)
        for run in self._runs:
            running[run.computation.client] += max(run.expected, now - (run.started or now))
        size = sum(run.size for run in self._runs)
        while self._unsaved_bytes < _MOST_UNSAVED and not self._is_closed:
            is_ahead = len(self._runs) >= workers
            if is_ahead and (is_stalled or size >= _MOST_QUEUED):
                return
            if (one := self._queue.pop(running, self._preparing)) is None:
                return
            one._is_queued = False
            if not self._is_wanted(one) or one in self._paused:
                continue
            if one.load is None:
                assert one.prepare
                self._preparing[one.client] = one, (future := threads.start("prepare", one.prepare))
                future.add_done_callback(lambda _: self._news.set())
                continue
            if one._is_stopped or not one.todo:
                self._go_on(one)
                continue
            items, expected = self._next_chunk(one)
            if len(self._runs) >= workers * schedule.runs_for_each_worker(expected):
                self._enqueue(one)
                return
            if (allowance := self._allowance(one, items)) is None:
                # Each run that ends makes room, and queues the computation again.
                if not one._runs:
                    self.stop(one.task)
            elif added := self._run(one, one.load, items, allowance, expected or _UNKNOWN_SECONDS):
                running[one.client] += added.expected
                size += added.size

    def _next_chunk(self, one: Computation) -> tuple[range, float | None]:
        items, each = one.todo[0], self._timings.latest(one.kind)
        if not items or (one._failures and items.start in one._failures):
            # The same chunk again, so that its failures add up.
            return items, None
        items = items[: schedule.chunk_size(one.outline, each, one._last_chunk)]
        return items, None if each is None else each * len(items)

    def _allowance(self, one: Computation, items: range) -> Allowance | None:
        if one.allowances and items:
            return one.allowances.allow(len(items), list(one._runs.values()), self._runner.size)
        return schedule.MOST_FOR_A_CHUNK

    def _run(
        self, one: Computation, load: Load, items: range, allowance: Allowance, expected: float
    ) -> _Run | None:
        if rest := one.todo.popleft()[len(items) :]:
            one.todo.appendleft(rest)
        try:
            program, request = load(items)
            future = self._runner.submit_chunk(program, request._replace(allowance=allowance))
        except (BondworkError, OSError, sqlite3.Error, MemoryError) as error:
            self._fail(one, items, error)
            self._go_on(one)
            return None
        one._last_chunk = max(one._last_chunk, len(items))
        size = min(len(items) * one.outline.limits.output, allowance.size)
        run = _Run(one, items, future, expected, size + len(items) * one.outline.input_size)
        self._runs[run], one._runs[run] = None, allowance
        self._mark_started(clock.monotonic())
        future.add_done_callback(partial(self._tell, run))
        if one.todo and items:
            self._enqueue(one)
        return run

    def _tell(self, run: _Run, _: object) -> None:
        self._ended.append((run, clock.monotonic()))
        self._news.set()

    def _take_back(self, should: Callable[[_Run], bool]) -> None:
        """Return runs that wait at the runner to the queue, where others can overtake them."""
        for run in reversed([run for run in self._runs if run.started is None and should(run)]):
            if not run.future.running() and not run.future.cancelled() and run.future.cancel():
                del self._runs[run], run.computation._runs[run]
                run.computation.todo.appendleft(run.items)
                self._enqueue(run.computation)

    def _save(self) -> None:
        """Save many runs in one transaction, unless no other is about to end."""
        now = clock.monotonic()
        can_wait = bool(self._runs) and self._unsaved_bytes < _MOST_UNSAVED
        if not self._unsaved or now < self._save_at - (0 if can_wait else _SAVE_SECONDS):
            return
        count = len(self._unsaved)
        unsaved = [pair for pair in self._unsaved if self._is_wanted(pair[0])]
        try:
            self._store([finished for _, finished in unsaved])
        except (sqlite3.Error, OSError) as error:
            self._save_at = now + _SAVE_AGAIN_SECONDS
            self._cannot_save(error)
            return
        self._unsaved, self._unsaved_bytes = self._unsaved[count:], 0
        self._save_at = clock.monotonic() + _SAVE_SECONDS
        self._news.set()
