"""A pool buys its gathered calls through this executor, one job at a time."""

import secrets
import threading
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from bondwork._base import threads
from bondwork._base.errors import BondworkError
from bondwork._client.api.executor import Executor
from bondwork._client.planning.checks import require_parties_gas
from bondwork._client.planning.choice import choose_plan
from bondwork._client.planning.forecast import Forecast, forecast
from bondwork._client.planning.plan import Group, Plan
from bondwork._client.pool import calls, variables
from bondwork._client.pool.calls import Call
from bondwork._client.pool.delivering import Delivering
from bondwork._client.pool.futures import CallFuture, call_off
from bondwork._client.pool.gathering import Gathered, Gathering
from bondwork._client.pool.progress import Progress
from bondwork._client.pool.trying import AllRaised, Trials
from bondwork._programs.prepared import Prepared
from bondwork._programs.program import Program


class Buyer(Executor):
    """Its thread takes from `gathering` until that is closed. `total` counts the known calls."""

    def __init__(
        self,
        gathering: Gathering,
        initializer: Callable[[], object] | None,
        shows_progress: bool,
        total: Callable[[], int],
        settings: dict[str, Any],
    ) -> None:
        super().__init__(**settings)
        self._gathering, self._initializer = gathering, initializer
        self._trials = Trials(self._session.escrow.can_meter, self._settings.output_size is None)
        self._seen: Collection[int] = ()
        self.jobs, self.cap = self._jobs, self._settings.max_spend
        self.progress = Progress(shows_progress, total, self._session.escrow.asset.brief)
        self._delivering = Delivering(self._session, self._doubts, self.progress)
        self._buying = threads.start("buying", self._run)

    def forecast(self, jobs: Iterable[Gathered]) -> Forecast:
        plans: list[Plan] = []
        for gathered in jobs:
            try:
                _, group = self._try(gathered.like, gathered.calls)
            except AllRaised as raised:
                raise raised.errors[0] from raised.errors[0].__cause__
            plans.append(self._plan(group, start_small=not plans))
        return forecast(plans, self._current_terms().quotes, self._session.escrow.asset.brief)

    def call_off(self, jobs: Collection[str] | None = None) -> None:
        """Stop these jobs, or all that are open. What a server has begun is still paid for."""
        if found := [job for job in self._delivering.jobs() if jobs is None or job in jobs]:
            self._jobs.cancel(found)
            self._session.wake()

    def wait(self) -> None:
        """Wait until the gathering is closed, and every future has ended."""
        self._buying.result()
        self._delivering.wait()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        try:
            super().shutdown(wait, cancel_futures=cancel_futures)
        finally:
            if wait:  # It may still be marking results as collected.
                self._delivering.running.join()

    def is_own_thread(self) -> bool:
        """A future's callback runs on one of these, which must not wait for itself."""
        return threading.current_thread() in (self._buying.thread, self._delivering.running.thread)

    def committed(self) -> int:
        """Say how much of the cap is spent, or may still be."""
        with self._jobs.reading() as store:
            return cap.committed if (cap := store.caps.find(self._jobs.session)) else 0

    def _run(self) -> None:
        while gathered := self._gathering.take():
            gathered.as_caller(partial(self._buy, gathered))
            del gathered  # It may be large, and the next may be long in coming.

    def _buy(self, gathered: Gathered) -> None:
        """Its futures stay pending until the last moment, so that they can be cancelled."""
        pairs = zip(gathered.calls, gathered.futures, strict=True)
        wanted = {future: call for call, future in pairs if not future.cancelled()}
        places = {future: place for place, future in enumerate(wanted)}
        failure: BaseException | None = None
        try:
            if wanted:
                try:
                    prepared, group = self._try(gathered.like, [*wanted.values()])
                except BondworkError:
                    if not (refused := calls.unsendable([*wanted.values()])):
                        raise
                    return self._buy(self._without(gathered, refused))
                plan = self._plan(group, start_small=not self._delivering.jobs())
                self._wait_for_room(plan)
        except BaseException as error:
            failure = error
        futures = [future for future in gathered.futures if future.set_running_or_notify_cancel()]
        self.progress.count(len(gathered.futures) - len(futures))
        if futures and failure is None:
            try:
                if len(futures) < len(wanted):
                    plan = self._plan(_only(group, [places[f] for f in futures]), start_small=False)
                return self._start(prepared, plan, futures)
            except BaseException as error:
                failure = error
        self.progress.count(len(futures))
        for future in futures:
            if isinstance(failure, AllRaised):
                future.set_exception(failure.errors.get(places[future], failure.for_others))
            elif not future.done():
                future.set_exception(failure)
        return None

    def _without(self, gathered: Gathered, refused: Mapping[int, BondworkError]) -> Gathered:
        """Fail the calls with these numbers, and return the others."""
        rest = replace(gathered, calls=[], futures=[])
        for call, future in zip(gathered.calls, gathered.futures, strict=True):
            if call.number not in refused:
                rest.add(call, future)
                continue
            self.progress.count(1)
            if future.set_running_or_notify_cancel():
                future.set_exception(refused[call.number])
        return rest

    def _try(self, like: Program, found: Sequence[Call]) -> tuple[Prepared, Group]:
        """The program runs on meanwhile, so this starts again if it changes a variable in use."""
        changed: set[variables.Variable] = set()
        while True:
            changed |= _changed(found)
            packed = calls.pack(found, like, self._initializer, self._seen, changed)
            with self._jobs.saving():
                prepared = self._prepare(packed.program, packed.held)
            if _changed(found) - changed:
                continue
            try:
                group = self._trials.group(prepared, found, packed.inputs)
            except BondworkError:
                if _changed(found) - changed:  # The native run had the new value.
                    continue
                raise
            self._seen = packed.large
            return prepared, replace(group, budget=self._settings.budget)

    def _plan(self, group: Group, start_small: bool) -> Plan:
        return choose_plan([group], self._current_terms().quotes, self._wishes, start_small)

    def _wait_for_room(self, plan: Plan) -> None:
        """An open job holds the most that it can cost, so the cap gains room as those end."""
        if not self._has_room(plan):
            self._session.wait_for(lambda: self._has_room(plan) or not self._jobs.is_waiting())

    def _has_room(self, plan: Plan) -> bool:
        try:
            self._jobs.cap_with(plan.most)
        except BondworkError:
            return False
        return True

    def _start(self, prepared: Prepared, plan: Plan, futures: list[CallFuture[Any]]) -> None:
        deal, quotes = self._current_terms()
        require_parties_gas(deal, plan, quotes)
        if futures[0]._is_unwanted:
            self.progress.count(len(futures))
            for future in futures:
                call_off(future)
            return
        self.progress.seconds_each = forecast([plan], quotes, str).seconds / len(futures)
        self._jobs.expected[job := secrets.token_hex(6)] = prepared.expected
        self._delivering.add(job, futures)
        try:
            self._session.place(job, deal, plan)
        except BaseException:
            self._delivering.drop(job)
            raise
        if futures[0]._is_unwanted:  # Whoever gave it up found no job to stop yet.
            self.call_off([job])
        self._session.wake()


def _changed(found: Iterable[Call]) -> set[variables.Variable]:
    return {variable for call in found for variable in variables.changed(call.noted)}


def _only(group: Group, places: Sequence[int]) -> Group:
    inputs = list(group.read())
    kept = [inputs[place] for place in places]
    return replace(group, sizes=list(map(len, kept)), read=kept.__iter__)
