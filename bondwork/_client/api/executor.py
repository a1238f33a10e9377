"""An executor outsources tasks from Python, in the manner of `concurrent.futures`."""

import atexit
import secrets
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.log import log, warn
from bondwork._base.text import printable
from bondwork._client.api import notices
from bondwork._client.api.doubts import Doubts
from bondwork._client.api.futures import Futures
from bondwork._client.api.meeting import Terms
from bondwork._client.api.session import Session
from bondwork._client.api.spool import Spool
from bondwork._client.api.summary import Summary
from bondwork._client.api.unpacking import InOrder
from bondwork._client.engine.peers import OFFER_SECONDS
from bondwork._client.planning.checks import require_parties_gas
from bondwork._client.planning.choice import plan_as_wished
from bondwork._client.planning.plan import Group, Wishes
from bondwork._client.results import Result, TaskFailed
from bondwork._client.store.attempt import UNFINISHED, Attempt
from bondwork._config.connect import connect
from bondwork._config.keys import account_from_key
from bondwork._config.programs import PROGRAM_SETTINGS
from bondwork._config.settings import SETTINGS, Settings
from bondwork._programs.fuel import Use, pick_samples
from bondwork._programs.prepare import Prepared, prepare
from bondwork._programs.program import Program
from bondwork._python.guest.codec import Names

_Path = str | PathLike[str]
_Program = Program | bytes | _Path | Callable[..., Any]


class Executor:
    """It outsources tasks to one or more servers, under one auditor, and settles them meanwhile.

    Each argument but `private_key`, `config` and `packages` is the setting of that name, and if
    left out comes from the environment or the TOML file, as on the command line. Amounts are whole
    numbers of the asset's smallest unit, or text such as `"0.01 ether"`. It raises `BondworkError`.
    """

    def __init__(
        self,
        server: str | Sequence[str] | None = None,
        auditor: str | None = None,
        *,
        rpc: str | None = None,
        fallback_rpc: str | Sequence[str] | None = None,
        escrow: str | None = None,
        trust_escrow: bool | None = None,
        keystore: _Path | None = None,
        password_file: _Path | None = None,
        private_key: str | bytes | None = None,
        config: _Path | None = None,
        state_dir: _Path | None = None,
        confirmations: int | None = None,
        max_fee: int | str | None = None,
        runtime: str | None = None,
        fuel: int | str | None = None,
        memory: int | str | None = None,
        output_size: int | str | None = None,
        ok_exit: int | Sequence[int] | None = None,
        trust_models: bool | None = None,
        check_native: bool | None = None,
        packages: Sequence[str] = (),
        max_lot: int | None = None,
        challenge: float | None = None,
        tolerance: float | None = None,
        on_slash: Literal["audit", "stop", "ignore"] | None = None,
        bundle: int | Literal["auto"] | None = None,
        budget: int | str | None = None,
        total_budget: int | str | None = None,
        max_spend: int | str | None = None,
        release_window: int | None = None,
        reveal_window: int | None = None,
        audit_window: int | None = None,
    ) -> None:
        given = {name.replace("_", "-"): v for name, v in locals().items()}
        given = {name: value for name, value in given.items() if name in SETTINGS}
        file = Path(config) if config else None
        self._settings = settings = Settings(given, "client", file, are_keywords=True)
        settings.check(*PROGRAM_SETTINGS, "trust-models", "check-native")
        self._packages = Program(b"", packages=packages).packages
        self._wishes = Wishes.of(settings)
        account = None if private_key is None else account_from_key(private_key, "private_key")
        self._session = Session(*connect(settings, account), settings.max_spend)
        self._jobs = self._session.jobs
        try:
            self._terms = self._session.meeting.terms(settings)
        except BaseException:
            self._session.close()
            raise
        self._met_at = clock.monotonic()
        self._lock = threading.Lock()
        self._is_entered = False
        self._shown_fuel = 0
        self._doubts = Doubts(self._jobs)
        self._futures = Futures(self._session, self._doubts)
        # A program that ends without `shutdown` should hear that it leaves tasks open.
        atexit.register(self.shutdown, wait=False)

    def submit(self, program: _Program, input: object, /) -> Future[Result]:
        """Outsource one task. The future fails with `TaskFailed` if it ends with no output.

        `program` is a Python function or file, a WASI module as bytes or a path, the name of an
        operator's function, or a `Program`. A task that would be refused raises here, before any
        money moves.
        """
        self._jobs.require_open()
        if self._wishes.total_budget is not None:
            raise BondworkError("total_budget is split over the inputs of one `map`: use that")
        prepared, held = self._prepare(program), Names()
        data = prepared.encode(input, held)
        prepared = prepared if prepared.has_all(held) else self._prepare(program, held)
        limits = prepared.limits_for_next(data)
        for warning in prepared.examine_next(data).warnings:
            warn(warning)
        use = Use(self._settings.output_size is None) if prepared.is_auto else None
        budget = self._settings.budget
        group = Group(prepared.code, limits, [len(data)], [data].__iter__, budget, use=use)
        is_dearest = prepared.is_auto and limits.fuel > self._shown_fuel
        self._shown_fuel = limits.fuel if is_dearest else self._shown_fuel
        future = self._futures.add(job := secrets.token_hex(6))
        self._jobs.expected[job] = prepared.expected
        try:
            alone = self._wishes._replace(bundle=None, is_auto=False)
            self._place(job, group, alone, is_dearest, is_dearest)
        except BaseException:
            self._futures.drop(job)
            raise
        return future

    def map(self, program: _Program, inputs: Iterable[Any], /) -> Iterator[Result]:
        """Outsource all of `inputs` now, or none, and yield their results in the same order.

        After the last one it raises `DoubtfulResults`, if any of them is.
        """
        self._jobs.require_open()
        if isinstance(inputs, str | bytes):
            raise BondworkError("map takes many inputs: give one input to submit")
        prepared, held = self._prepare(program), Names()
        job = secrets.token_hex(6)
        with self._jobs.saving(), closing(Spool(self._session.wallet.folder)) as spool:
            spool.extend(map(partial(prepared.encode, held=held), inputs))
            prepared = prepared if prepared.has_all(held) else self._prepare(program, held)
            self._jobs.expected[job] = prepared.expected
            group = self._group(prepared, spool)
            is_chosen_for_us = (
                prepared.is_auto or self._wishes.is_auto or bool(self._wishes.tolerance)
            )
            self._place(job, group, self._wishes, is_chosen_for_us, prepared.is_auto)
        return self._until_interrupted(job)

    def summary(self) -> Summary:
        """Say what all of this executor's tasks have cost so far, and what was checked."""
        with self._jobs.reading() as store:
            jobs = store.jobs.of_session(self._jobs.session)
        return self._jobs.summary(jobs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Stop, by default after every task has ended. `cancel_futures` first calls them off.

        After waiting, it raises `DoubtfulResults` for those that no `map` has raised it for. Tasks
        that are left go on once any client runs with the same key. One that is not revealed in
        time is audited at the client's cost.
        """
        self._shut_down(wait, cancel_futures, may_raise=wait)

    def __enter__(self) -> Self:
        self._is_entered = True
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._shut_down(not isinstance(error, KeyboardInterrupt), False, may_raise=error is None)

    def _shut_down(self, wait: bool, cancel: bool, may_raise: bool) -> None:
        jobs = self._jobs
        # The end of a forked child must leave the parent's jobs alone.
        if jobs.is_shut or jobs.is_inherited:
            return
        jobs.is_shut = True
        atexit.unregister(self.shutdown)
        try:
            if cancel:
                with jobs.reading() as store:
                    unfinished = store.tasks.unfinished_jobs(jobs.session)
                jobs.cancel(unfinished)
            if wait:
                self._session.wait_for(lambda: not jobs.is_waiting())
        finally:
            self._session.close()
            self._futures.resolving.join()
            if jobs.is_waiting():
                warn("tasks are still open: finish them with `bondwork submit --resume`")
        if error := self._doubts.error():
            if may_raise:
                raise error
            warn(str(error))

    def _prepare(self, program: _Program, held: Names | None = None) -> Prepared:
        prepared = prepare(program, self._settings, self._jobs.files, held, self._packages)
        return prepared.for_parties(self._current_terms().offers)

    def _group(self, prepared: Prepared, spool: Spool) -> Group:
        settings, sample = self._settings, [*map(spool.get, pick_samples(spool.sizes))]
        limits, use = prepared.sized(
            lambda: sample,
            is_brief=bool(settings.bundle) and self._session.escrow.can_meter,
            is_output_auto=settings.output_size is None,
        )
        for warning in prepared.examine(sample, len(spool.sizes), spool.read).warnings:
            log.warning("%s", printable(warning))  # Each job has its own, however soon.
        return Group(prepared.code, limits, spool.sizes, spool.read, settings.budget, use=use)

    def _current_terms(self) -> Terms:
        with self._lock:
            if clock.monotonic() - self._met_at > OFFER_SECONDS:
                self._terms = self._session.meeting.terms(self._settings)
                self._met_at = clock.monotonic()
            return self._terms

    def _place(self, job: str, group: Group, wishes: Wishes, show: bool, is_auto: bool) -> None:
        """`show` is for a price that the caller could not have worked out."""
        deal, quotes = self._current_terms()
        plan = plan_as_wished([group], quotes, wishes)
        require_parties_gas(deal, plan, quotes)
        if show and plan.parts:
            price = notices.price(plan, self._session.escrow.asset.brief, is_auto)
            print(printable(f"Bondwork: {price}"), file=sys.stderr)
        self._session.place(job, deal, plan)

    def _until_interrupted(self, job: str) -> Iterator[Result]:
        try:
            yield from self._results(job)
        except KeyboardInterrupt:
            # A `with` block now ends, and leaves the job to be resumed. In a notebook the executor
            # lives on, and would go on buying results that nobody can take.
            if not (self._is_entered or self._jobs.is_shut or self._jobs.is_inherited):
                self._jobs.cancel([job])
                self._session.wake()
            raise

    def _results(self, job: str) -> Iterator[Result]:
        session, jobs = self._session, self._jobs
        merge = InOrder()
        for page in session.in_order(job):
            # What the caller never takes stays for `bondwork submit --resume`.
            taken: list[Attempt] = []
            # Before the first is yielded: the caller may stop anywhere, and never come back here.
            self._doubts.handing_out(page)
            try:
                for stale in page:
                    with jobs.reading() as store:  # It may have become doubtful meanwhile.
                        task = store.tasks.get(stale.number)
                    for place, outcome, ended in merge.add(task, jobs.outcomes(task)):
                        if ended:
                            taken.append(ended)
                        self._doubts.reached[job] = place
                        if isinstance(outcome, TaskFailed):
                            raise outcome
                        yield outcome
                        jobs.require_own()
            finally:
                jobs.collected(taken)
        self._doubts.reached.pop(job, None)
        # A task that is being redone is unfinished again.
        session.wait_for(lambda: not jobs.has_any([job], *UNFINISHED))
        if error := self._doubts.error(job):
            raise error
