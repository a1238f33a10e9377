"""A program's stay as a client: it adds jobs and waits for them.

Of all the sessions that use a key, one runs the `Client` for everybody's tasks. When it leaves or
dies, another takes over.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from typing import Self, TypeVar

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.limits import MAX_TASKS
from bondwork._chain.escrow import Escrow
from bondwork._chain.gas import rules_of
from bondwork._chain.wallet import Wallet
from bondwork._client.api.jobs import Jobs, OverCap
from bondwork._client.api.meeting import Meeting
from bondwork._client.api.summary import Summary, summarise
from bondwork._client.engine.client import Client
from bondwork._client.engine.peers import Peers
from bondwork._client.planning.checks import gas_problem
from bondwork._client.planning.plan import Plan
from bondwork._client.planning.spread import MAX_OPEN_TASKS
from bondwork._client.store.attempt import Attempt
from bondwork._client.store.deal import Deal
from bondwork._party.party import Taken, state_file

Found = TypeVar("Found")
_FOLLOWER_SECONDS = 0.2
_CHECKED_SECONDS = 1.0


class Session:
    def __init__(self, wallet: Wallet, escrow: Escrow) -> None:
        self.wallet, self.escrow = wallet, escrow
        self.jobs = Jobs(state_file(wallet, escrow, Client.role))
        self.peers = Peers(wallet, escrow)
        self.meeting = Meeting(wallet, escrow, self.peers, self.jobs)
        self._checked = (0.0, 0, 0)
        """Until when the money is known to do for a job that locks so much, of so many tasks."""
        self._client: Client | None = None
        self._leaving = threading.Event()
        self._turned = threading.Condition()
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._drive, name="bondwork-client", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._leaving.set()
        self.wake()
        self._thread.join()
        self.jobs.leave()

    def wake(self) -> None:
        """Have the client, if it runs here, take its next turn now."""
        if self._client:
            self._client.party.stop_waiting()

    def check(self) -> None:
        """Raise what has stopped the client, if anything has."""
        if self._failure:
            raise self._failure

    def require_money(self, deal: Deal, plan: Plan, cap: int | None) -> None:
        """Raise unless the cap, the balance and the wallet can all see the job through."""
        asset, most, tasks = self.escrow.asset, plan.most, min(plan.tasks, MAX_OPEN_TASKS)
        self._require_room(most, cap)
        until, checked_most, checked_tasks = self._checked
        if not tasks or (
            clock.monotonic() < until and most <= checked_most and tasks <= checked_tasks
        ):
            return
        if most > (balance := self.escrow.balance(self.wallet.address)):
            raise BondworkError(
                f"the job locks {asset.format(most)}, and the balance in the escrow is"
                f" {asset.format(balance)}: run `bondwork fund {asset.word(most - balance)}`"
            )
        audited = max(deal.challenged_share(plan.bundles > 0), plan.sample / plan.tasks)
        first = min(tasks, MAX_TASKS)
        if problem := gas_problem(self.wallet, rules_of(self.escrow.node), first, 0, audited):
            raise BondworkError(problem)
        self._checked = clock.monotonic() + _CHECKED_SECONDS, most, tasks

    def place(self, job: str, deal: Deal, plan: Plan, cap: int | None = None) -> None:
        """Start a job, whole or not at all. `cap` is for all the jobs of this session."""
        self.check()
        self.require_money(deal, plan, cap)
        try:
            with self.jobs.saving():
                self.jobs.add(job, deal, plan, cap)
        except OverCap:
            self._require_room(plan.most, cap)
            raise
        if plan.tasks > 1:  # Tasks that come one at a time should gather into batches.
            self.wake()

    def wait_for(self, look: Callable[[], Found], seconds: float = float("inf")) -> Found:
        """Call `look` after each turn of the client, until it finds something or time is up."""
        give_up = clock.monotonic() + seconds
        while True:
            ended = not self._thread.is_alive()
            if (found := look()) or clock.monotonic() > give_up:
                return found
            if ended:
                self.check()
                raise BondworkError("the client stopped before the task ended")
            with self._turned:
                self._turned.wait(_FOLLOWER_SECONDS)

    def in_order(self, job: str) -> Iterator[list[Attempt]]:
        """The job's tasks in pages, in the order of adding, each once it has finished."""
        total, position = self.jobs.counts([job]).total(), 0
        while position < total:
            page = self.wait_for(lambda: self.jobs.finished_from(job, position))  # noqa: B023
            yield page
            position = page[-1].position + page[-1].size

    def summary(self, jobs: Iterable[str]) -> Summary:
        return summarise(self.jobs.every_try(jobs), self.escrow.asset.brief)

    def _require_room(self, most: int, cap: int | None) -> None:
        if cap is None:
            return
        with self.jobs.reading() as store:
            committed = store.jobs.committed(self.jobs.session)
        if committed + most > cap:
            show = self.escrow.asset.format
            earlier = f" and earlier ones {show(committed)}" if committed else ""
            raise BondworkError(f"the job may cost {show(most)}{earlier}, over {show(cap)}")

    def _drive(self) -> None:
        try:
            with ExitStack() as stack:
                while not self._leaving.is_set():
                    if self._client is None:
                        with suppress(Taken):
                            client = Client(self.wallet, self.escrow, self.peers, self._notify)
                            stack.enter_context(client.party)
                            self._client = client
                    if self._client:
                        self._client.party.turn()
                    else:
                        self._leaving.wait(_FOLLOWER_SECONDS)
        except BaseException as error:  # It is raised again in whoever waits.
            self._failure = error

    def _notify(self) -> None:
        with self._turned:
            self._turned.notify_all()
