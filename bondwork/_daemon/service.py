"""What a server and an auditor share: they take inputs, and hand out outputs."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from bondwork._base import clock
from bondwork._base.log import warn
from bondwork._chain.escrow import Escrow
from bondwork._chain.wallet import Wallet
from bondwork._daemon.computing.computing import Submits
from bondwork._daemon.held import HeldTask, Program, is_overdue, program_of
from bondwork._daemon.holder import Holder, Space
from bondwork._daemon.storage import task_table
from bondwork._protocol import messages
from bondwork._protocol.bundles import AnyWork
from bondwork._protocol.events import Outcome
from bondwork._protocol.ledger import Entry
from bondwork._protocol.messages import State
from bondwork._protocol.offers import Offer, Storage, Tariff
from bondwork._store.database import transaction
from bondwork._work.blobs import Blob, DamagedBlob
from bondwork._work.spec import Code

_ANOTHER_WORK = "the program, input and limits are not those that the task names"
_OVERDUE = "the task's deadline has passed"
_NO_ROOM = "it has no room for the input just now"


class NotYet(Exception):
    """The party has not seen on the chain what a request speaks of, or cannot yet decide on it."""


class NoRoom(Exception):
    """The party stores all that its operator allows."""


class Service(Holder, ABC):
    """Its public methods are for the threads of the HTTP routes, and never wait for the node."""

    routes: tuple[str, ...] = (messages.STATES, messages.PIECES, messages.ITEMS)

    def __init__(
        self, wallet: Wallet, escrow: Escrow, tariff: Tariff, runner: Submits, space: Space
    ) -> None:
        super().__init__(wallet, escrow, runner, space)
        self._tariff = tariff
        self._look_at = {True: 0.0, False: 0.0}
        self.is_listening = False
        self.busy_since: float | None = None
        """Since when requests have had to wait for a thread, on the monotonic clock."""

    def offer(self) -> Offer:
        self._look_soon(is_in_doubt=False)
        self.gas_money.freshen()
        return Offer(
            *(self.role, self.address, self.escrow.chain_id, self.escrow.address, self._tariff),
            routes=self.routes,
            storage=Storage(self._space.for_sender),
            time=clock.wall(),
            unavailable=self.gas_money.shortage(),
            gas_for=self.gas_money.room(),
        )

    def require_task_of(self, sender: str) -> None:
        """A stranger's large body need not be read."""
        with self._serving():
            entries, now = self.ledger.tasks.values(), self.clock.now
            if not any(self._takes_input(e, sender) and not is_overdue(e, now) for e in entries):
                raise NotYet

    def receive(self, sender: str, sent: Mapping[bytes, AnyWork]) -> messages.Taken:
        """Take inputs. What is accepted is on the disk before the sender hears so."""
        hashed = _hashed(sent)
        answers: dict[bytes, str | None] = {}
        with self._serving():
            refused, offered = {}, []
            now = self.clock.now
            for entry in self._entries(sender, hashed):
                digest, program = hashed[entry.id]
                reason = None if digest == entry.task.work else _ANOTHER_WORK
                if entry.id in self._held and entry.id not in self._lost:
                    answers[entry.id] = reason
                    continue
                if not reason and is_overdue(entry, now):
                    reason = _OVERDUE
                held = HeldTask.of(entry, sent[entry.id], program)
                try:
                    reason = reason or self._refusal(held)
                except NotYet:
                    continue
                if reason:
                    answers[entry.id] = refused[entry] = reason
                else:
                    offered.append(held)
            self._refuse(refused)
            complete, missing = self._admit(sender, offered, answers)
            self._keep(complete, sent)
            answers |= {held.entry.id: self._refused.get(held.entry.id) for held in complete}
        if refused:
            self.wake.set()
        coded = {t: messages.Refusal.read(why) if why else None for t, why in answers.items()}
        return messages.Taken.of(coded, missing)

    def receive_piece(self, sender: str, piece: messages.Piece) -> int:
        """A sender's calls must come one at a time."""
        with self._serving():
            wanting = [] if piece.staged else self._uploads.wanted_for(sender, piece.blob.blob)
            if not piece.staged and not wanting:
                if self._blobs.find(piece.blob.blob) and self._uses(sender, piece.blob.blob):
                    return piece.blob.size
                raise NotYet
            entries = [self.ledger.tasks[task] for task in wanting]
            most = max(map(self._disk_limit, entries), default=self._space.total)
            if self._disk.room(most, len(piece.data)) < len(piece.data):
                self._no_room(entries)
                raise NoRoom
            self._disk.wrote(len(piece.data))
            self._uploads.extend(sender, len(piece.data))
        return self._uploads.receive(sender, piece)

    def staged_body(self, sender: str, blob: Blob) -> bytes:
        return self._uploads.take_staged(sender, blob)

    def states(self, sender: str, asked: Collection[bytes]) -> dict[bytes, State]:
        with self._serving():
            found = {entry.id: self._state(entry) for entry in self._entries(sender, asked)}
            for task in asked:
                # The refund may have come before the question.
                if task not in self.ledger.tasks and (why := self._tasks.refusal(task, sender)):
                    found[task] = State("refused", why)
            if not found:
                raise NotYet
        return found

    def outputs(self, sender: str, asked: Iterable[bytes]) -> dict[bytes, bytes]:
        """Outputs go to their client alone: an auditor must not be able to copy the server's."""
        found: dict[bytes, bytes] = {}
        size = 0
        with self._serving():
            for task in asked:
                stored = self._tasks.get(task)
                if not (stored and stored.output and self._may_read(sender, task, stored)):
                    continue
                try:
                    found[task] = self._works.get(stored.output)
                except DamagedBlob as error:
                    self._run_again(task, error)
                    continue
                if (size := size + len(found[task])) >= messages.FULL:
                    break
        return found

    def items(self, sender: str, task: bytes, first: int) -> bytes:
        with self._serving():
            stored = self._tasks.get(task)
            if stored is None or stored.client != sender:
                raise NotYet
            return self._page(task, first) if self._may_read(sender, task, stored) else b""

    # What each role decides

    @abstractmethod
    def _takes_input(self, entry: Entry, sender: str) -> bool:
        """Whether `sender` may bring the task's input, and ask about it."""

    @abstractmethod
    def _refusal(self, held: HeldTask) -> str | None:
        """Why this party will not take the task. It may raise `NotYet`."""

    @abstractmethod
    def _is_public(self, entry: Entry | None, outcome: Outcome | None) -> bool:
        """Whether the client may have the output of a task that is open, or else has ended so."""

    def _own_files(self, held: HeldTask) -> frozenset[Blob]:
        """The blobs that this party needs beside the program's."""
        return frozenset()

    def _room_needed(self, held: HeldTask) -> int:
        """In the database."""
        return 0 if held.is_bundle else held.outline.input_size + held.outline.limits.output

    def _disk_limit(self, entry: Entry) -> int:
        return self._space.total

    def _no_room(self, entries: Iterable[Entry]) -> str | None:
        """Returns a refusal, unless the sender is to try again."""
        warn(f"no room for more inputs in {self.wallet.folder}: see --max-storage")
        self._crowded_out.update(entry.id for entry in entries)
        return None

    def _refuse(self, reasons: Mapping[Entry, str]) -> None:
        self._refused |= {entry.id: reason for entry, reason in reasons.items()}

    def _waits_for(self, held: HeldTask) -> str | None:
        """What keeps a computed task from its next step."""
        return self.gas_money.shortage()

    # Answering

    @contextmanager
    def _serving(self) -> Iterator[None]:
        try:
            with self.lock:
                if not self.is_current:
                    raise NotYet
                yield
        except NotYet:
            self._look_soon()
            raise

    def _look_soon(self, is_in_doubt: bool = True) -> None:
        """At the chain, but once in a `poll` at most, whatever strangers ask."""
        if (now := clock.monotonic()) >= self._look_at[is_in_doubt]:
            self._look_at[is_in_doubt] = now + self.wallet.pace.poll
            (self.doubt if is_in_doubt else self.stop_waiting)()

    def _entries(self, sender: str, asked: Iterable[bytes]) -> list[Entry]:
        entries = [self.ledger.tasks.get(task) for task in asked]
        if None in entries:
            self._look_soon()
        return [entry for entry in entries if entry and self._takes_input(entry, sender)]

    def _uses(self, sender: str, blob: Blob) -> bool:
        return any(
            blob in held.program.files and self._takes_input(held.entry, sender)
            for held in self._held.values()
        )

    def _admit(
        self, sender: str, offered: Sequence[HeldTask], answers: dict[bytes, str | None]
    ) -> tuple[list[HeldTask], set[Blob]]:
        """The tasks that have room and all their blobs, and the blobs that others wait for."""
        admitted = self._with_room(offered, answers)
        # Looked for anew, since making room may have dropped a file that only an ended task used.
        complete, missing = [], set[Blob]()
        for held, lacking in self._lacking(admitted):
            if lacking:
                self._uploads.want(held.entry.id, sender, lacking)
                missing |= lacking
            else:
                complete.append(held)
        return complete, missing

    def _with_room(
        self, offered: Sequence[HeldTask], answers: dict[bytes, str | None]
    ) -> list[HeldTask]:
        admitted, counted = [], set[Blob]()
        programs: set[bytes] = set()
        coming = sum(
            held.outline.limits.output
            for task, held in self._held.items()
            if task in self._computing and not held.is_bundle
        )
        for held, lacking in self._lacking(offered):
            size = self._room_needed(held) + sum(blob.size for blob in lacking - counted)
            if held.program.digest not in programs:
                size += sum(blob.size for blob in held.program.stored - held.program.files)
            fits = self._disk.room(self._disk_limit(held.entry), coming + size) >= coming + size
            if not fits or not self._charge(held):
                if reason := self._no_room([held.entry]):
                    answers[held.entry.id] = reason
                continue
            coming += size
            counted |= lacking
            programs.add(held.program.digest)
            self._crowded_out.discard(held.entry.id)
            admitted.append(held)
        return admitted

    def _lacking(self, tasks: Iterable[HeldTask]) -> Iterator[tuple[HeldTask, frozenset[Blob]]]:
        absent: dict[frozenset[Blob], frozenset[Blob]] = {}
        for held in tasks:
            lacking = frozenset[Blob]()
            for blobs in (held.program.files, self._own_files(held)):
                if blobs not in absent:
                    absent[blobs] = frozenset(b for b in blobs if not self._blobs.find(b))
                lacking = lacking | absent[blobs] if lacking else absent[blobs]
            yield held, lacking

    def _keep(self, complete: Sequence[HeldTask], sent: Mapping[bytes, AnyWork]) -> None:
        with transaction(self.database):
            for held in complete:
                self._works.put_work(sent[held.entry.id])
                self._tasks.add(held.entry, held.outline.packed_size or held.outline.input_size)
        for held in complete:
            self._hold(held, sent[held.entry.id])

    def _may_read(self, sender: str, task: bytes, stored: task_table.Stored) -> bool:
        entry = self.ledger.tasks.get(task)
        return stored.client == sender and self._is_public(entry, stored.outcome)

    def _state(self, entry: Entry) -> State:
        if reason := self._refused.get(entry.id):
            return State("refused", reason)
        if (held := self._held.get(entry.id)) is None or entry.id in self._lost:
            return State("missing", _NO_ROOM if entry.id in self._crowded_out else None)
        if held.output:
            return State("computed", self._waits_for(held), held.done)
        is_failing = self._computing.has_failed(entry.id)
        reason = "it failed on this machine, and will be run again" if is_failing else None
        stage: messages.Stage = "running" if self._computing.has_begun(entry.id) else "waiting"
        return State(stage, reason, held.done)


def _hashed(sent: Mapping[bytes, AnyWork]) -> dict[bytes, tuple[bytes, Program]]:
    """Each work's digest and program, a program at a time so that none is hashed again."""
    by_code: defaultdict[Code, list[bytes]] = defaultdict(list)
    for task, work in sent.items():
        by_code[work.program].append(task)
    hashed: dict[bytes, tuple[bytes, Program]] = {}
    for code, own in by_code.items():
        program = program_of(code)
        hashed |= {task: (sent[task].digest(), program) for task in own}
    return hashed
