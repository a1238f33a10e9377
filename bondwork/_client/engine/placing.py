"""Each waiting task gets a server and a price here, just before its money is locked."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache

from bondwork._base import clock
from bondwork._base.limits import MAX_TASKS
from bondwork._base.log import warn
from bondwork._client.engine import settling, settling_rules
from bondwork._client.engine.peers import OFFER_SECONDS
from bondwork._client.engine.pricing import Obstacle, Pricing, Purse
from bondwork._client.engine.requests import Requests
from bondwork._client.planning import spread
from bondwork._client.planning.bidding import Bid
from bondwork._client.planning.quote import Quote, Refusal
from bondwork._client.store.attempt import ON_CHAIN, Attempt, State
from bondwork._client.store.deal import Deal
from bondwork._client.store.store import Store
from bondwork._party.peer import Contact
from bondwork._protocol.offers import Offer
from bondwork._work.blobs import DamagedBlob

PATIENCE_SECONDS = 300
"""Tasks wait this long, with no money locked, for a trouble that may pass."""
_BUSY_SECONDS = 5.0
_ENDLESS = "no input has ended under any limit, so the program may never end"
Priced = list[tuple[Attempt, Bid]]


class _Unanswered(Exception):
    """An offer has only just been asked for."""


class Placing:
    def __init__(self, store: Store, requests: Requests, show: Callable[[int], str]) -> None:
        self._store, self._requests, self._show = store, requests, show
        self._paces: defaultdict[str, spread.Pace] = defaultdict(spread.Pace)
        self._open: Counter[str] = Counter()
        self._looked_at = clock.monotonic()
        self._trouble_since: dict[str, float] = {}
        self._busy_until: dict[str, float] = {}
        self._expired_until: dict[tuple[str | None, str], float] = {}
        self._first = 0
        self.held_up: tuple[str, float] | None = None
        """This says what last kept tasks from being placed, and when they will be given up."""

    def placements(self, open_tasks: Counter[str], purse: Purse) -> Iterator[Priced]:
        """Choose the batches to send now. `open_tasks` says how many each server has."""
        now, self._open, self.held_up = clock.monotonic(), open_tasks, None
        for server in +open_tasks:
            self._paces[server].work(now - self._looked_at)
        self._looked_at = now
        sessions = list(filter(self._store.is_alive, self._store.jobs.sessions_with_unsent()))
        # In turns, so that one process's large job does not keep every free place.
        self._first = (self._first + 1) % max(len(sessions), 1)
        for session in sessions[self._first :] + sessions[: self._first]:
            for deal, waiting in self._waiting(session).items():
                with suppress(_Unanswered):
                    for server, priced in self._choose(session, deal, waiting, purse).items():
                        self._open[server] += len(priced)
                        purse = Purse(purse.free - sum(own.price.lock for _, own in priced), True)
                        yield from _batches(priced)

    def ended(self, task: Attempt, was_paid: bool, has_expired: bool) -> None:
        """Learn from how a task ended. It is given as it was just before."""
        server = str(task.server)
        if was_paid:
            self._paces[server].finish(task.size)
            self._trouble_since.pop(server, None)
        elif has_expired and (not task.error or settling_rules.may_return(task)):
            self.missed_deadline(task, "let tasks expire")

    def missed_deadline(self, task: Attempt, how: str) -> None:
        """Give the task's server no more for a while, unless the client had called the job off."""
        if (job := self._store.jobs.find(task.job)) and not job.stopped:
            warn(f"the server {task.server} {how}, so it gets no more for now")
            until = clock.monotonic() + task.deal.release_window
            self._expired_until[job.session, str(task.server)] = until

    def too_busy(self, server: str) -> None:
        """It has refused a task for lack of time, so it gets no more than it has open."""
        self._open[server] -= 1
        self._paces[server].most_open = max(self._open[server], 1)
        if self._open[server] <= 0:
            self._busy_until[server] = clock.monotonic() + _BUSY_SECONDS

    def wait_for(self, key: str, reason: str, deal: Deal) -> bool:
        """Note a trouble that may pass, and return False once it has lasted too long."""
        since = self._trouble_since.setdefault(key, clock.monotonic())
        left = since + min(PATIENCE_SECONDS, deal.release_window) - clock.monotonic()
        if left > 0:
            self.held_up = reason, clock.wall() + left
        return left > 0

    def passed(self, key: str) -> None:
        self._trouble_since.pop(key, None)

    def give_up(self, reasons: Sequence[tuple[Attempt, str]]) -> None:
        if reasons:
            with self._store.transaction():
                for task, reason in reasons:
                    # Another process may have cancelled it since it was read.
                    if self._store.tasks.get(task.number).state == State.WAITING:
                        settling.give_up(self._store, task, f"it was not submitted: {reason}")

    def _waiting(self, session: str) -> dict[Deal, list[Attempt]]:
        """Read enough of the session's oldest waiting tasks to fill a batch for each server."""
        store = self._store
        found: dict[Deal, list[Attempt]] = {}
        emptied = []
        for job in store.jobs.unsent(session, 2 * MAX_TASKS):
            tasks = found.setdefault(job.deal, [])
            room = MAX_TASKS * len(job.deal.servers) - len(tasks)
            is_full = all(
                self._open[server] > spread.MAX_OPEN_TASKS - MAX_TASKS
                for server in job.deal.addresses
            )
            if room > 0 and not is_full:
                only_raised = None if job.fuel_sufficed else job.first_raised
                tasks += (own := store.tasks.waiting(job.id, room, only_raised))
                if not own and not self._keeps_back(job.id, room):
                    emptied.append(job.id)
        if emptied:
            with store.transaction():
                for name in emptied:
                    store.jobs.change(name, unsent=False)
        return {deal: tasks for deal, tasks in found.items() if tasks}

    def _keeps_back(self, job: str, most: int) -> bool:
        """Say whether tasks wait for the program to end once. Drop them when it no longer can."""
        of_job = self._store.tasks.of_job
        if of_job(job, State.DRAFTED, *ON_CHAIN, State.OWED, limit=1):
            return bool(of_job(job, State.WAITING, limit=1))
        kept = of_job(job, State.WAITING, limit=most)
        self.give_up([(task, _ENDLESS) for task in kept])
        return bool(kept)

    def _choose(
        self, session: str, deal: Deal, waiting: list[Attempt], purse: Purse
    ) -> dict[str, Priced]:
        quotes = self._quotes(session, deal)
        caught = [] if deal.on_slash == "ignore" else self._store.peers.caught()
        chosen: defaultdict[str, Priced] = defaultdict(list)
        given_up: list[tuple[Attempt, str]] = []
        too_dear: list[tuple[Attempt, str]] = []
        wanted_more: dict[str, int] = {}
        held_back: set[str] = set()
        pricing = Pricing(self._store, deal, waiting, purse)

        @cache
        def windows(servers: tuple[str, ...], are_bundles: bool) -> dict[str, int]:
            most = spread.OPEN_BUNDLES_A_SERVER * len(servers) if are_bundles else None
            tasks = len(waiting) + sum(self._open[server] for server in servers)
            found = spread.windows(costs, self._paces, min(tasks, most or spread.MAX_OPEN_TASKS))
            return {
                server: min(own, _gas_for(quotes[server]) or own) for server, own in found.items()
            }

        for task in waiting:
            if task.items and task.avoided in held_back:  # A bundle's bid takes long to work out.
                continue
            try:
                work = self._store.works.outline(task.work)
            except DamagedBlob as error:
                given_up.append((task, str(error)))
                continue
            options = {
                server: pricing.bid(quote, task, work) if isinstance(quote, Quote) else quote
                for server, quote in quotes.items()
                if server not in task.avoided.split()
            }
            prices = {s: option for s, option in options.items() if isinstance(option, Bid)}
            if not prices:
                obstacles = [option for option in options.values() if isinstance(option, Obstacle)]
                if any(obstacle.may_pass for obstacle in obstacles):
                    continue
                if dear := [obstacle for obstacle in obstacles if obstacle.is_money]:
                    too_dear.append((task, dear[0].reason))
                else:
                    given_up.append((task, obstacles[0].reason))
                continue
            costs = spread.preferred({s: own.expected.cost for s, own in prices.items()}, caught)
            window = windows(tuple(costs), task.items > 0)
            filled = {
                server: (self._open[server] + len(chosen[server])) / window[server]
                for server in costs
                if len(chosen[server]) < MAX_TASKS
            }
            if filled and filled[server := min(filled, key=lambda s: (filled[s], costs[s]))] < 1:
                chosen[server].append((task, prices[server]))
                pricing.take(task, prices[server])
            else:
                wanted_more |= window
                held_back.update([task.avoided] if task.items else [])
        if not (given_up or purse.is_busy or any(chosen.values())):
            given_up = _to_drop(too_dear)
        self.give_up(given_up)
        if any(chosen.values()):
            self.held_up = None
        # A server that is still busy waits for a batch that is worth its gas.
        return {
            server: priced
            for server, priced in chosen.items()
            if len(priced) >= max(min(wanted_more.get(server, 0) // 4, MAX_TASKS), 1)
        }

    def _quotes(self, session: str, deal: Deal) -> dict[str, Quote | Obstacle]:
        contacts = [("auditor", deal.auditor), *(("server", server) for server in deal.servers)]
        for role, contact in contacts:
            self._refresh(role, contact)
        auditor, *servers = (self._offer(role, contact, deal) for role, contact in contacts)
        quotes: dict[str, Quote | Obstacle] = {}
        for address, server in zip(deal.addresses, servers, strict=True):
            if clock.monotonic() < self._expired_until.get((session, address), 0):
                quotes[address] = Obstacle("the server let other tasks expire", False)
            elif deal.on_slash == "stop" and self._store.peers.record(address).caught:
                quotes[address] = Obstacle(f"the server {address} was slashed", False)
            elif isinstance(server, Obstacle):
                quotes[address] = server
            elif isinstance(auditor, Obstacle):
                quotes[address] = auditor
            else:
                try:
                    quotes[address] = quote = Quote(server, auditor, self._show, deal.windows)
                    quote.check(deal)
                except Refusal as refusal:
                    quotes[address] = Obstacle(str(refusal), may_pass=False)
        return quotes

    def _refresh(self, role: str, contact: Contact) -> None:
        peers = self._requests.peers
        heard = peers.heard(role, contact)
        if not (heard and heard.offer and heard.age < OFFER_SECONDS / 2):
            self._requests.run("offer", role, contact, lambda _: peers.ask(role, contact), bool)

    def _offer(self, role: str, contact: Contact, deal: Deal) -> Offer | Obstacle:
        address, heard = str(contact.address), self._requests.peers.heard(role, contact)
        if heard is None:
            if not self._requests.lasts("offer", role, contact):
                raise _Unanswered
            reason = f"the {role} {address} does not answer"
        elif heard.offer is None:
            reason = str(heard.problem)
        elif heard.offer.unavailable:
            reason = f"the {role} takes no tasks just now: {heard.offer.unavailable}"
        elif clock.monotonic() < self._busy_until.get(address, 0):
            reason = "the server is too busy"
        else:
            if self._paces[address].most_open > 1:
                self.passed(address)
            return heard.offer
        return Obstacle(reason, self.wait_for(address, reason, deal))


def _to_drop(too_dear: list[tuple[Attempt, str]]) -> list[tuple[Attempt, str]]:
    """Choose which tasks fail for want of money. What one had set aside may do for the others."""
    return [pair for pair in too_dear if int(pair[0].most)][-1:] or too_dear


def _batches(priced: Priced) -> Iterable[Priced]:
    """The tasks of one batch share their windows, and are all metered or none."""
    batches = defaultdict(list)
    for task, own in priced:
        batches[own.release_window, own.audit_window, bool(own.work.meter)].append((task, own))
    return batches.values()


def _gas_for(quote: Quote | Obstacle) -> int | None:
    return quote.server.gas_for if isinstance(quote, Quote) else None
