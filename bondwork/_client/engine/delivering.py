"""Gets each input to the party that needs it, again if that party has lost it, or calls it off."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._base.text import printable
from bondwork._client.engine import settling, settling_rules
from bondwork._client.engine.requests import Requests, contact_of
from bondwork._client.store.attempt import ON_CHAIN, Attempt, State
from bondwork._client.store.store import Store
from bondwork._party.peer import Contact, Peer, TooLarge
from bondwork._protocol import messages
from bondwork._protocol.bundles import AnyWork
from bondwork._protocol.ledger import Ledger
from bondwork._work.blobs import BlobFolder, DamagedBlob

_UNREFUSED = (State.SUBMITTED, State.DELIVERED)
_STATES_SECONDS = 1.0
_REASON_SECONDS = 2.0
_BLIND_SECONDS = 300.0
"""How often to send inputs again to a party that is too old to say whether it still has them."""


def by_contact(role: str, tasks: Iterable[Attempt]) -> dict[Contact, list[Attempt]]:
    groups: dict[Contact, list[Attempt]] = {}
    for task in tasks:
        groups.setdefault(contact_of(task, role), []).append(task)
    return groups


class Inputs:
    def __init__(self, store: Store, requests: Requests, too_busy: Callable[[str], None]) -> None:
        self._store, self._requests, self._too_busy = store, requests, too_busy
        self._unexplained: dict[bytes, float] = {}
        self._at_auditor: set[bytes] = set()
        self._unsendable: dict[str, dict[bytes, str]] = {"server": {}, "auditor": {}}
        """By role, since a server that refuses an input must not keep it from the auditor."""
        self._next_look: dict[tuple[str, Contact], float] = {}
        self.states: dict[bytes, messages.State] = {}
        """What the server last said of each task that has no output here."""

    def tend(self, ledger: Ledger, tasks: Mapping[bytes, Attempt]) -> None:
        """`tasks` are the client's open ones."""
        self._at_auditor &= ledger.audits.keys()
        for role, known in self._unsendable.items():
            self._unsendable[role] = {task: why for task, why in known.items() if task in tasks}
        self.states = {task: state for task, state in self.states.items() if task in tasks}
        stopped = {task.id for task in self._store.tasks.of_stopped_jobs(*ON_CHAIN)}
        unwanted = (stopped | self._unsendable["server"].keys()) & ledger.pending.keys()
        for contact, own in by_contact("server", tasks.values()).items():
            live = [task for task in own if task.state in _UNREFUSED]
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
        """Ask once, and not for long, why the server refunded those of these that it did."""
        tasks = [
            t for t in owed if (receipt := t.ending) and settling_rules.lacks_reason(t, receipt)
        ]
        self._unexplained = {t.id: self._unexplained.get(t.id, clock.monotonic()) for t in tasks}
        late = clock.monotonic() - _REASON_SECONDS
        if unanswered := [id for id, since in self._unexplained.items() if since < late]:
            self._explained(unanswered, now, None)
        for contact, own in by_contact("server", tasks).items():
            ids = [task.id for task in own]
            ask, done = partial(Peer.states, tasks=ids), partial(self._explained, ids, now)
            self._requests.run("reasons", "server", contact, ask, done)

    def _explained(
        self, ids: list[bytes], now: float, states: Mapping[bytes, messages.State] | None
    ) -> bool:
        store = self._store
        with store.transaction():
            for id in ids:
                if (task := store.tasks.find(id)) and task.state == State.OWED and not task.report:
                    refusal = (state := (states or {}).get(id)) and state.refusal
                    error = self._unsendable["server"].get(id) or (
                        self._refusal(task, refusal) if refusal else None
                    )
                    task = store.tasks.change(
                        task, report=settling_rules.NOTHING_LEARNT, error=error
                    )
                    settling.advance(store, task, now)
                store.tasks.forget(id)
        return True

    def _awaits(self, task: Attempt, ledger: Ledger) -> bool:
        """Whether the server has more to do. It must answer for a bundle until the verdict."""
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
                    yield task.id, self._store.works.work(task.work)
            except DamagedBlob as error:
                self._cannot_send(role, task.id, str(error))

    def _cannot_send(self, role: str, task: bytes, reason: str) -> None:
        warn(f"an input cannot be sent: {reason}")
        self._unsendable[role][task] = f"its input cannot be sent: {reason}"

    def _answered(
        self, role: str, answers: Mapping[bytes, messages.Refusal | BondworkError | None]
    ) -> bool:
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

        def heard(states: Mapping[bytes, messages.State] | None) -> bool:
            if states is None:
                self._next_look[key] = clock.monotonic() + _BLIND_SECONDS
                states = dict.fromkeys(ids, messages.State("missing"))
            self._heard(role, states)
            return True

        self._requests.run("states", role, contact, lambda peer: peer.states(ids), heard)

    def _heard(self, role: str, states: Mapping[bytes, messages.State]) -> None:
        if role == "auditor":
            self._at_auditor -= {id for id, state in states.items() if state.stage == "missing"}
            return
        self.states |= states
        if news := {id: s for id, s in states.items() if s.stage in ("missing", "refused")}:
            with self._store.transaction():
                for id, state in news.items():
                    if refusal := state.refusal:
                        self._refused(id, refusal)
                    else:
                        self._move(id, State.DELIVERED, State.SUBMITTED)

    def _cancel(self, contact: Contact, ids: list[bytes]) -> None:
        def agreed(refunded: set[bytes]) -> bool:
            with self._store.transaction():
                for id in refunded:
                    for state in _UNREFUSED:
                        self._move(
                            id, state, State.REFUSED, error=self._unsendable["server"].get(id)
                        )
            return bool(refunded)

        if ids:
            self._requests.run("cancel", "server", contact, lambda peer: peer.cancel(ids), agreed)

    def _refused(self, id: bytes, refusal: messages.Refusal) -> None:
        if (task := self._store.tasks.find(id)) and task.state in _UNREFUSED:
            self._store.tasks.change(task, State.REFUSED, error=self._refusal(task, refusal))
        self._store.tasks.forget(id)

    def _refusal(self, task: Attempt, refusal: messages.Refusal) -> str:
        if refusal.code == messages.BUSY:
            self._too_busy(str(task.server))
        elif not (job := self._store.jobs.find(task.job)) or not job.stopped:
            warn(f"the server refused tasks, which are refunded: {refusal.reason}")
        return settling_rules.REFUSAL + printable(refusal.reason)

    def _move(self, id: bytes, before: State, after: State, **columns: object) -> None:
        if (task := self._store.tasks.find(id)) and task.state == before:
            self._store.tasks.change(task, after, **columns)
        self._store.tasks.forget(id)


def _upload(
    works: dict[bytes, AnyWork], files: BlobFolder, peer: Peer
) -> Mapping[bytes, messages.Refusal | BondworkError | None]:
    """A task that can never be sent gets the error for an answer, so that the others go on."""
    try:
        return peer.upload(works, files)
    except (TooLarge, DamagedBlob) as error:
        if len(works) == 1:
            return dict.fromkeys(works, error)
        first = next(iter(works))
        return _upload({first: works[first]}, files, peer)
