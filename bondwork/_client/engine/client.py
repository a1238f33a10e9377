"""In each turn, the running client moves every process's tasks as far as they can go."""

import secrets
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from itertools import accumulate

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.limits import MAX_TASKS
from bondwork._base.log import warn
from bondwork._base.text import counted, moment
from bondwork._chain.escrow import Call, Escrow
from bondwork._chain.wallet import Wallet
from bondwork._client.engine import reveal, settling
from bondwork._client.engine.batching import Batches, Draft
from bondwork._client.engine.bundle_audits import BundleAudits
from bondwork._client.engine.delivering import Inputs
from bondwork._client.engine.fetching import Outputs
from bondwork._client.engine.peers import Peers
from bondwork._client.engine.placing import Placing, Priced
from bondwork._client.engine.pricing import Purse
from bondwork._client.engine.requests import Requests
from bondwork._client.engine.settling_rules import has_expired
from bondwork._client.engine.waits import waits
from bondwork._client.planning.checks import gas_problem
from bondwork._client.store.attempt import Attempt, State
from bondwork._client.store.schema import SCHEMA
from bondwork._client.store.store import Store
from bondwork._party.party import Party
from bondwork._protocol.events import Event, Log, Released, Submitted
from bondwork._protocol.ledger import Ending

_GAS = "gas"
_RESEND_SECONDS = 30.0
_SAY_SECONDS = 1.0


class Client:
    role = "client"

    def __init__(
        self, wallet: Wallet, escrow: Escrow, peers: Peers, turned: Callable[[], None]
    ) -> None:
        """`turned` is called after each turn."""
        self.party = party = Party(wallet, escrow, self.role, SCHEMA, self)
        self.wallet, self.escrow, self.address = wallet, escrow, wallet.address
        self._turned = turned
        self._store = store = Store(party.database, party.path)
        self._requests = requests = Requests(store, peers, party.wake)
        self._batches = Batches(store, escrow.domain, self.address)
        self._placing = Placing(store, requests, escrow.asset.format)
        self._inputs = Inputs(store, requests, self._placing.too_busy)
        self._outputs = Outputs(store, requests, self._placing.missed_deadline)
        self._bundle_audits = BundleAudits(store, requests)
        self._seen_in_time: set[bytes | None] = set()
        """These open batches were here to be delivered before their deadline."""
        self._wait_until: dict[bytes, float] = {}
        self._revealing: dict[bytes, bool] = {}
        """For each reveal that has been sent, this says whether it will open an audit."""
        self._short_of_gas: tuple[str, float] | None = None
        self._said_at = 0.0

    def restore(self) -> None:
        with self._store.transaction():
            self._store.tasks.align(self.party.ledger.tasks.__contains__)

    def note(self, event: Event, endings: list[Ending], found: Log) -> None:
        now = self.party.clock.now
        if isinstance(event, Submitted):
            self._batches.saw(event.batch)
        elif isinstance(event, Released):
            settling.released(self._store, event)
        for ending in endings:
            if task := settling.ended(self._store, ending, found.transaction, now):
                # Only a task that this process saw waiting in time: it may have been away itself.
                is_to_blame = has_expired(ending, now) and task.batch in self._seen_in_time
                self._placing.ended(task, ending.wage > 0, is_to_blame)

    def act(self) -> None:
        ledger, now, store = self.party.ledger, self.party.clock.now, self._store
        self._outputs.look_at(ledger, now)
        self._requests.collect()
        tasks = store.tasks.open(ledger.tasks)
        batches = {entry.batch.batch: entry.batch.terms for entry in ledger.pending.values()}
        self._seen_in_time &= batches.keys()
        self._seen_in_time |= {batch for batch, terms in batches.items() if now < terms.release_by}
        audited = self._servers_being_audited(tasks)
        self._reveal(tasks, audited)
        self._inputs.tend(ledger, tasks)
        owed = self._move_ended_tasks_on(audited)
        self._inputs.ask_why(owed, now)
        self._outputs.tend([task for task in tasks.values() if task.id not in ledger.pending], owed)
        self._bundle_audits.tend(ledger, tasks, owed, now)
        self._submit(tasks)
        self._say_what_waits(owed)
        self._turned()
        store.sweep()

    # Submitting

    def _submit(self, tasks: Mapping[bytes, Attempt]) -> None:
        for draft in self._batches.drafts():
            self._tend_draft(draft)
        drafts = self._batches.drafts()
        open_tasks = Counter(str(t.server) for t in tasks.values() if t.state != State.REFUSED)
        free = self.party.ledger.free[self.address]
        for draft in drafts:
            open_tasks[draft.parties.server] += len(draft.tasks)
            free -= sum(task.lock for task in draft.tasks)
        busy = len(tasks) + sum(len(draft.tasks) for draft in drafts)
        for priced in self._placing.placements(open_tasks, Purse(free, busy > 0)):
            server = priced[0][1].quote.server.address
            priced = priced[: self.party.gas_rules.most_submitted()]
            affordable = sum(total <= free for total in accumulate(p.price.lock for _, p in priced))
            if not affordable:
                self._short_of_money(priced, busy)
            elif self._has_gas(server, priced[:affordable], busy) and (
                created := self._batches.create(priced[:affordable], self.party.clock.now)
            ):
                self.party.send(created.action, partial(created.call, self.escrow))
                free, busy = free - sum(t.lock for t in created.tasks), busy + len(created.tasks)

    def _short_of_money(self, priced: Priced, busy: int) -> None:
        if not busy:  # Otherwise money will come back.
            # At the latest block, since money may have come that is not yet confirmed.
            balance = self.escrow.balance(self.address)
            self.party.is_woken = True
            reason = f"the balance fell to {self.escrow.asset.format(balance)}"
            self._placing.give_up([(t, reason) for t, p in priced if p.price.lock > balance])

    def _has_gas(self, server: str, priced: Priced, busy: int) -> bool:
        """Say whether the wallet can pay for these tasks and the open ones, to the end."""
        tasks = [task for task, _ in priced]
        if not self._short_of_gas or clock.monotonic() > self._short_of_gas[1]:
            record = self._store.peers.record(server)
            audited = 1.0 if record.caught else tasks[0].deal.challenged_share(tasks[0].items > 0)
            problem = gas_problem(self.wallet, self.party.gas_rules, len(tasks), busy, audited)
            self._short_of_gas = (problem, clock.monotonic() + 2) if problem else None
        if not self._short_of_gas:
            self._placing.passed(_GAS)
            return True
        problem = self._short_of_gas[0]
        if not busy:  # Otherwise the open tasks may well end for less than is set aside.
            warn(problem)
        if not self._placing.wait_for(_GAS, problem, tasks[0].deal) and not busy:
            self._placing.give_up([(task, problem) for task in tasks])
        return False

    def _tend_draft(self, draft: Draft) -> None:
        """Send a batch again, or put its tasks back if it is stale or nobody wants it any more."""
        if draft.action in self.party.outbox.in_flight:
            return
        jobs = list(filter(None, map(self._store.jobs.find, draft.jobs)))
        is_wanted = all(not job.stopped and self._store.is_alive(job.session) for job in jobs)
        is_fresh = clock.monotonic() - draft.made_at < _RESEND_SECONDS
        if self.party.clock.now >= draft.terms.release_by + 1:
            if self.party.is_history(draft.terms.release_by):
                self._batches.dissolve(draft)
        elif draft.was_seen or (is_wanted and is_fresh):
            self.party.send(draft.action, partial(draft.call, self.escrow))
        # Dissolving forgets the secrets, so the escrow is asked as well as the ledger.
        elif not self.escrow.view("pendingTasks", draft.id, self.party.head.number):
            self._batches.dissolve(draft)

    # Revealing

    def _servers_being_audited(self, tasks: Mapping[bytes, Attempt]) -> set[str]:
        """Find the servers on which a verdict can be expected soon."""
        ledger = self.party.ledger
        self._revealing = {id: r for id, r in self._revealing.items() if id in ledger.releases}
        revealed = {ledger.releases[id].parties.server for id, r in self._revealing.items() if r}
        return revealed | {
            opened.parties.server
            for id, opened in ledger.audits.items()
            if id in tasks
            and reveal.is_worth_awaiting(
                opened, ledger.tasks[id].batch.terms.audit_window, self.party.clock.now
            )
        }

    def _reveal(self, tasks: Mapping[bytes, Attempt], audited: set[str]) -> None:
        party = self.party
        now, releases = party.clock.now, party.ledger.releases
        self._wait_until = {
            released.id: self._wait_until.get(released.id) or reveal.patience(released, now)
            for released in releases.values()
            if released.parties.client == self.address and now < released.reveal_by + 1
        }
        due: list[bytes] = []
        of_new_servers: dict[str, list[reveal.Candidate]] = {}
        for id, until in self._wait_until.items():
            released = releases[id]
            claims, server = released.release.claims, released.parties.server
            own = {claim.task: tasks[claim.task] for claim in claims if claim.task in tasks}
            depth = party.head.number - (party.ledger.tasks[claims[0].task].released_in or 0)
            if _action(released) in self.party.outbox.in_flight or not reveal.is_deep_enough(
                own.values(), depth, self.wallet.pace.confirmations
            ):
                continue
            is_ready = not any(map(self._outputs.may_come, own.values()))
            if now >= until:
                due.append(id)
            elif len(own) == len(claims) and reveal.awaits_verdicts(
                self._store.peers.record(server), own.values()
            ):
                audits = self._audits_of(released, own).bit_count() if is_ready else 0
                candidate = reveal.Candidate(id, is_ready, audits, len(claims))
                of_new_servers.setdefault(server, []).append(candidate)
            elif is_ready:
                due.append(id)
        for server, candidates in of_new_servers.items():
            due += reveal.first_to_reveal(candidates, server in audited)
        for id in due:
            self.party.send(_action(releases[id]), partial(self._reveal_call, releases[id], tasks))

    def _challenges(self, released: Released, tasks: Mapping[bytes, Attempt]) -> int:
        record = self._store.peers.record(released.parties.server)
        return reveal.unsound(released, tasks) | reveal.chosen(released, tasks, record)

    def _audits_of(self, released: Released, tasks: Mapping[bytes, Attempt]) -> int:
        secrets = [tasks[task].secret for task in reveal.leaders(released)]
        return reveal.drawn(released, secrets) | self._challenges(released, tasks)

    def _reveal_call(self, released: Released, tasks: Mapping[bytes, Attempt]) -> Call:
        leaders = [tasks[task] for task in reveal.leaders(released) if task in tasks]
        if len(leaders) < len(released.release.lots):
            raise BondworkError("its secrets are not in this state folder")
        if unsound := reveal.unsound(released, tasks):
            warn(f"challenging {unsound.bit_count()} of release {released.id.hex()[:16]}")
        self._revealing[released.id] = bool(self._audits_of(released, tasks))
        # Before the call leaves: even a gas estimate gives the secrets away.
        with self._store.transaction():
            for task in leaders:
                if task.revealed_for is None:
                    self._store.tasks.change(task, revealed_for=released.id)
        secrets, challenges = [task.secret for task in leaders], self._challenges(released, tasks)
        return self.escrow.call("reveal", released.parties, released.release, secrets, challenges)

    # After the chain

    def _move_ended_tasks_on(self, audited: set[str]) -> list[Attempt]:
        """Return those that are still owed something."""
        store, now = self._store, self.party.clock.now
        ended = store.tasks.in_state(State.OWED, State.HELD)
        held = [task for task in ended if task.state == State.HELD]
        freed = [task for task in held if not task.doubtful and task.server not in audited]
        doubtful = [task for task in held if task.doubtful]
        owed = [task for task in ended if task.state == State.OWED]
        overdue = [
            task
            for task in owed
            if now > (task.owed_until or 0) and not self._outputs.is_arriving(task)
        ]
        if freed or doubtful or overdue:
            with store.transaction():
                for task in freed:
                    store.tasks.change(task, State.DONE)
                count = min(len(doubtful), MAX_TASKS)
                for task in secrets.SystemRandom().sample(doubtful, count):
                    settling.doubt(store, task)
                for task in overdue:
                    settling.advance(store, task, now)
        return store.tasks.in_state(State.OWED) if overdue else owed

    def _say_what_waits(self, owed: list[Attempt]) -> None:
        if clock.monotonic() - self._said_at < _SAY_SECONDS:
            return
        self._said_at, text = clock.monotonic(), None
        if held_up := self._placing.held_up:
            text = f"a chance to submit, until {moment(int(held_up[1]))} ({held_up[0]})"
        elif found := waits(self.party.ledger, self.address):
            state = self._inputs.states.get(found[0].task)
            reason = self._requests.troubles.get(found[0].party) or (state and state.reason)
            text = found[0].text + (f" ({reason})" if reason else "")
        elif owed := [task for task in owed if task.commitment]:
            until = moment(int(min(task.owed_until or 0 for task in owed)))
            text = f"the paid outputs of {counted(len(owed), 'task')}, until {until}"
        elif drafts := self._batches.drafts():
            text = f"the chain to confirm a batch, until {moment(drafts[0].terms.release_by)}"
        self._store.say_wait(text, sum(state.done for state in self._inputs.states.values()))


def _action(released: Released) -> str:
    return f"reveal release {released.id.hex()[:16]}"
