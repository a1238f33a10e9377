"""Each input is sent to the party that needs it, again if that party loses it, or called off."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._base.text import printable
from bondwork._client.engine import settling, settling_rules
from bondwork._client.engine.requests import Requests, contact_of
from bondwork._client.store import packed
from bondwork._client.store.attempt import ON_CHAIN, UNREFUSED, Attempt, State
from bondwork._client.store.store import Store
from bondwork._party.peer import Contact, Peer, TooLarge
from bondwork._protocol import messages
from bondwork._protocol.bundles import AnyWork
from bondwork._protocol.ledger import Ledger
from bondwork._work.blobs import BlobFolder, DamagedBlob

_States = Mapping[bytes, messages.State]
_Answers = Mapping[bytes, messages.Refusal | BondworkError | None]
_MISSING = messages.State("missing")
_STATES_SECONDS = 1.0
_BLIND_SECONDS = 300.0
"""Inputs go again this often to a party that is too old to say whether it still has them."""


def by_contact(role: str, tasks: Iterable[Attempt]) -> dict[Contact, list[Attempt]]:
    groups: dict[Contact, list[Attempt]] = {}
    for task in tasks:
        groups.setdefault(contact_of(task, role), []).append(task)
    return groups


class Inputs:
    def __init__(self, store: Store, requests: Requests, too_busy: Callable[[str], None]) -> None:
        self._store, self._requests, self._too_busy = store, requests, too_busy
        self._at_auditor: set[bytes] = set()
        self._unsendable: dict[str, dict[bytes, str]] = {"server": {}, "auditor": {}}
        """Each role has its own, or a server could keep an input from the auditor."""
        self._next_look: dict[tuple[str, Contact], float] = {}
        self.states: dict[bytes, messages.State] = {}
        """The server last said this of each task that has no output here."""

    def tend(self, ledger: Ledger, tasks: Mapping[bytes, Attempt]) -> None:
        """`tasks` are the client's open ones."""
        self._at_auditor &= ledger.audits.keys()
        for role, known in self._unsendable.items():
            self._unsendable[role] = {task: why for task, why in known.items() if task in tasks}
        self.states = {task: state for task, state in self.states.items() if task in tasks}
        stopped = {task.id for task in self._store.tasks.of_stopped_jobs(*ON_CHAIN)}
        unwanted = (stopped | self._unsendable["server"].keys()) & ledger.pending.keys()
        for contact, own in by_contact("server", tasks.values()).items():
            live = [task for task in own if task.state in UNREFUSED]
            self._cancel(contact, [task.id for task in live if task.id in unwanted])
            unsent = [t for t in live if t.state == State.SUBMITTED and t.id not in unwanted]
            self._upload("server", contact, unsent)
            awaited = [t for t in live if t.state == State.DELIVERED and self._awaits(t, ledger)]
            self._ask_states("server", contact, awaited)
        audited = (tasks[task] for task in ledger.audits if task in tasks and not tasks[task].items)
        for contact, own in by_contact("auditor", audited).items():
            self._upload("auditor", contact, [t for t in own if t.id not in self._at_auditor])
            self._ask_states("auditor", contact, [t for t in own if t.id in self._at_auditor])

    def ask_why(self, owed: Iterable[Attempt], now: float) -> None:
        """Ask once why the server refunded those of these that it did."""
        for contact, own in by_contact("server", filter(settling_rules.lacks_reason, owed)).items():
            ids = [task.id for task in own]
            ask, done = partial(Peer.states, tasks=ids), partial(self._explained, ids, now)
            self._requests.run("reasons", "server", contact, ask, done)

    def _explained(self, ids: list[bytes], now: float, states: _States | None) -> bool:
        store = self._store
        with store.transaction():
            for task in filter(None, map(store.tasks.find, ids)):
                if task.state == State.OWED and not task.report:
                    refusal = (states or {}).get(task.id, _MISSING).refusal
                    settling.advance(store, self._note_refusal(task, State.OWED, refusal), now)
        return True

    def _awaits(self, task: Attempt, ledger: Ledger) -> bool:
        """Say whether the server has more to do. It must answer for a bundle until the verdict."""
        return task.output is None or (task.items > 0 and task.id in ledger.audits)

    def _upload(self, role: str, contact: Contact, tasks: list[Attempt]) -> None:
        if not tasks or not self._requests.is_free("upload", role, contact):
            return
        if works := self._requests.peers.get(role, contact).pack(self._load(role, tasks)):
            ask = partial(_upload, works, self._store.works.files)
            self._requests.run("upload", role, contact, ask, partial(self._answered, role))

    def _load(self, role: str, tasks: Iterable[Attempt]) -> Iterator[tuple[bytes, AnyWork]]:
        for task in tasks:
            try:
                if task.id not in self._unsendable[role]:
                    yield task.id, packed.submitted_work(self._store.works, task)
            except DamagedBlob as error:
                self._cannot_send(role, task.id, str(error))

    def _cannot_send(self, role: str, task: bytes, reason: str) -> None:
        warn(f"an input cannot be sent: {reason}")
        self._unsendable[role][task] = f"its input cannot be sent: {reason}"

    def _answered(self, role: str, answers: _Answers) -> bool:
        with self._store.transaction():
            for id, answer in answers.items():
                if isinstance(answer, BondworkError):
                    self._cannot_send(role, id, str(answer))
                elif role == "auditor":
                    self._at_auditor.add(id)
                    if answer:
                        warn(f"the auditor refused a task: {answer.reason}")
                elif answer:
                    self._refused(id, answer)
                else:
                    self._move(id, State.SUBMITTED, State.DELIVERED)
        return bool(answers)

    def _ask_states(self, role: str, contact: Contact, tasks: list[Attempt]) -> None:
        key, now = (role, contact), clock.monotonic()
        if not tasks or now < self._next_look.get(key, 0):
            return
        self._next_look[key] = now + _STATES_SECONDS
        ids = [task.id for task in tasks]
        ask, done = partial(Peer.states, tasks=ids), partial(self._heard, role, contact, ids)
        self._requests.run("states", role, contact, ask, done)

    def _heard(self, role: str, contact: Contact, ids: list[bytes], states: _States | None) -> bool:
        if states is None:
            self._next_look[role, contact] = clock.monotonic() + _BLIND_SECONDS
            states = dict.fromkeys(ids, _MISSING)
        news = {id: s for id, s in states.items() if s.stage in ("missing", "refused")}
        if role == "auditor":
            self._at_auditor -= {id for id, state in news.items() if not state.refusal}
            return True
        self.states |= states
        if news:
            with self._store.transaction():
                for id, state in news.items():
                    if state.refusal:
                        self._refused(id, state.refusal)
                    else:
                        self._move(id, State.DELIVERED, State.SUBMITTED)
        return True

    def _cancel(self, contact: Contact, ids: list[bytes]) -> None:
        def agreed(refunded: set[bytes]) -> bool:
            with self._store.transaction():
                for id in refunded:
                    self._refused(id, None)
            return bool(refunded)

        if ids:
            self._requests.run("cancel", "server", contact, lambda peer: peer.cancel(ids), agreed)

    def _refused(self, id: bytes, refusal: messages.Refusal | None) -> None:
        if (task := self._store.tasks.find(id)) and task.state in UNREFUSED:
            self._note_refusal(task, State.REFUSED, refusal)

    def _note_refusal(
        self, task: Attempt, state: State, refusal: messages.Refusal | None
    ) -> Attempt:
        """The error is for people to read, and the code in the report decides what follows."""
        error, report = self._unsendable["server"].get(task.id), settling_rules.NOTHING_LEARNT
        if refusal and not error:
            error = settling_rules.REFUSAL + printable(refusal.reason)
            report = json.dumps({"code": refusal.code})
            if refusal.code == messages.BUSY:
                self._too_busy(str(task.server))
            elif not (job := self._store.jobs.find(task.job)) or not job.stopped:
                warn(f"the server refused tasks, which are refunded: {refusal.reason}")
        return self._store.tasks.change(task, state, error=error, report=report)

    def _move(self, id: bytes, before: State, after: State) -> None:
        if (task := self._store.tasks.find(id)) and task.state == before:
            self._store.tasks.change(task, after)


def _upload(works: dict[bytes, AnyWork], files: BlobFolder, peer: Peer) -> _Answers:
    """A task that can never be sent gets the error for an answer, so that the others go on."""
    try:
        return peer.upload(works, files)
    except (TooLarge, DamagedBlob) as error:
        if len(works) == 1:
            return dict.fromkeys(works, error)
        first = next(iter(works))
        return _upload({first: works[first]}, files, peer)
