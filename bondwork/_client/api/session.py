"""A session is a program's stay as a client: it adds jobs and waits for them.

Of all the sessions that use a key, one runs the `Client` for everybody's tasks. When it leaves or
dies, another takes over.
"""

import threading
from collections.abc import Callable, Iterator
from itertools import takewhile
from typing import TypeVar

from bondwork._base import clock, threads
from bondwork._base.errors import BondworkError
from bondwork._base.limits import MAX_TASKS
from bondwork._base.log import warn
from bondwork._chain.escrow import Escrow
from bondwork._chain.gas import rules_of
from bondwork._chain.wallet import Wallet
from bondwork._client.api.jobs import Jobs
from bondwork._client.api.meeting import Meeting
from bondwork._client.engine.client import Client
from bondwork._client.engine.peers import Peers
from bondwork._client.planning.checks import gas_problem
from bondwork._client.planning.plan import Plan
from bondwork._client.planning.spread import MAX_OPEN_TASKS
from bondwork._client.store.attempt import FINISHED, Attempt
from bondwork._client.store.deal import Deal
from bondwork._party.party import Taken, state_file

Found = TypeVar("Found")
_FOLLOWER_SECONDS = 0.2
_CHECKED_SECONDS = 1.0
_SILENT_SECONDS = 5.0


class Session:
    """One that `only_looks` never runs the client, and so sends no transaction."""

    def __init__(
        self, wallet: Wallet, escrow: Escrow, cap: int | None = None, only_looks: bool = False
    ) -> None:
        self.wallet, self.escrow = wallet, escrow
        self.jobs = Jobs(state_file(wallet, escrow, Client.role), escrow.asset, cap)
        self.peers = Peers(wallet, escrow)
        self.meeting = Meeting(wallet, escrow, self.peers, self.jobs)
        self._checked = (0.0, 0, 0)
        """Until this time, the money will do for a job that locks so much, of so many tasks."""
        self._client: Client | None = None
        self._leaving = threading.Event()
        if only_looks:
            self._leaving.set()
        self._turned = threading.Condition()
        self._driving = threads.start("client", self._drive)

    def close(self) -> None:
        self._leaving.set()
        self.wake()
        self._driving.join()
        self.jobs.leave()

    def wake(self) -> None:
        """Have the client, if it runs here, take its next turn now."""
        if self._client:
            self._client.party.stop_waiting()

    def check(self) -> None:
        """Raise what has stopped the client, if anything has."""
        if self._driving.done():
            self._driving.result()

    def require_money(self, deal: Deal, plan: Plan) -> None:
        """Raise unless the cap, the balance and the wallet can all see the job through."""
        asset, most, tasks = self.escrow.asset, plan.most, min(plan.tasks, MAX_OPEN_TASKS)
        self.jobs.cap_with(most)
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

    def place(self, job: str, deal: Deal, plan: Plan) -> None:
        """Start a job, whole or not at all."""
        self.check()
        self.require_money(deal, plan)
        with self.jobs.saving():
            self.jobs.add(job, deal, plan)
        if plan.tasks > 1:  # Tasks that come one at a time should gather into batches.
            self.wake()

    def wait_for(self, look: Callable[[], Found], seconds: float = float("inf")) -> Found:
        """Call `look` after each turn of the client, until it finds something or time is up."""
        self.jobs.require_own()
        give_up = clock.monotonic() + seconds
        while True:
            ended = self._driving.done()
            if (found := look()) or clock.monotonic() > give_up:
                return found
            if ended:
                self.check()
                raise BondworkError("the client stopped before the task ended")
            with self._turned:
                self._turned.wait(_FOLLOWER_SECONDS)

    def in_order(self, job: str) -> Iterator[list[Attempt]]:
        """Yield finished tasks in pages, by their first input. Each input is in one of them."""
        is_given, position = bytearray(self.jobs.counts([job]).total()), 0

        def finished(limit: int) -> list[Attempt]:
            with self.jobs.reading() as store:
                tasks = store.tasks.from_position(job, position, limit)
            # Parts of a task that is being redone may lie among those that are still wanted.
            wanted = (task for task in tasks if not is_given[task.position])
            return list(takewhile(lambda task: task.state in FINISHED, wanted))

        while (position := is_given.find(0, position)) >= 0:
            yield (page := self.wait_for(lambda: finished(1) and finished(MAX_TASKS)))
            for task in page:
                for place in task.places:
                    is_given[place] = True

    def _drive(self) -> None:
        """Wait until no other session runs the client, and then run it here."""
        told, idle_at = "", clock.monotonic()
        while not self._leaving.is_set():
            try:
                self._client = client = Client(self.wallet, self.escrow, self.peers, self._notify)
            except Taken as taken:
                if not self.jobs.is_waiting():
                    idle_at = clock.monotonic()
                elif clock.monotonic() > idle_at + _SILENT_SECONDS and told != str(taken):
                    warn(f"waiting for another process to move these tasks on: {taken}")
                    told = str(taken)
                self._leaving.wait(_FOLLOWER_SECONDS)
                continue
            with client.party:
                while not self._leaving.is_set():
                    client.party.turn()

    def _notify(self) -> None:
        with self._turned:
            self._turned.notify_all()
