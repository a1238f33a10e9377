"""Takes the inputs of tasks and their files, as far as there is room for them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

from bondwork._daemon.access import Access, NoRoom, NotYet
from bondwork._daemon.holder import Holder
from bondwork._daemon.open_task import OpenTask, Program, Stage, is_overdue, program_of
from bondwork._protocol.bundles import AnyWork
from bondwork._protocol.messages import Answers, BlobName, Piece, Received, Refusal, Taken
from bondwork._protocol.metering.ceilings import submit_refusal
from bondwork._store.database import transaction
from bondwork._work.blobs import Blob
from bondwork._work.spec import Code

_ANOTHER_WORK = Refusal("the program, input and limits are not those that the task names")
_OVERDUE = Refusal("the task's deadline has passed")


class Room(NamedTuple):
    """A task needs `size` bytes of the database and these `files`, beside its program."""

    size: int
    files: frozenset[Blob] = frozenset()
    disk_limit: int | None = None
    refusal: Refusal | None = None
    """If there is no room, the sender hears this. Without it, the sender is to try again."""


class Admission(Protocol):
    """A role decides by its own rules which tasks it takes."""

    def refusal(self, task: OpenTask) -> Refusal | None:
        """It may raise `NotYet`."""

    def refuse(self, refusals: Mapping[OpenTask, Refusal]) -> object: ...

    def room(self, task: OpenTask) -> Room: ...


class Intake:
    def __init__(self, access: Access, holder: Holder, admission: Admission) -> None:
        self._access, self._holder, self._admission = access, holder, admission
        self._party, self._tasks, self.storage = holder.party, holder.tasks, holder.storage

    def require_task_of(self, sender: str) -> None:
        """A stranger's large body need not be read."""
        with self._access.serving():
            entries, now = self._party.ledger.tasks.values(), self._party.clock.now
            if not any(self._access.allows(sender, e) and not is_overdue(e, now) for e in entries):
                raise NotYet

    def receive(self, sender: str, sent: Mapping[bytes, AnyWork]) -> Taken:
        """Take inputs. What is accepted is on the disk before the sender hears so."""
        hashed = _hashed(sent)
        answers: Answers = {}
        with self._access.serving():
            refused, offered = {}, []
            for entry in self._access.entries(sender, hashed):
                task, (digest, program) = self._tasks.of(entry), hashed[entry.id]
                refusal = None if digest == entry.task.work else _ANOTHER_WORK
                if task.has_input:
                    answers[entry.id] = refusal
                    continue
                if not refusal and is_overdue(entry, self._party.clock.now):
                    refusal = _OVERDUE
                with suppress(NotYet):
                    if why := refusal or self._refusal(task.describe(sent[entry.id], program)):
                        answers[entry.id] = refused[task] = why
                    else:
                        offered.append(task)
            self._admission.refuse(refused)
            complete, missing = self._await_files(sender, self._with_room(offered, answers))
            self._keep({task: sent[task.entry.id] for task in complete})
            answers |= {task.entry.id: task.refusal for task in complete}
            for task in filter(None, map(self._tasks.all.get, hashed)):
                task.shed_program()
        return Taken.of(answers, missing)

    def receive_piece(self, sender: str, piece: Piece) -> Received:
        """A sender's calls must come one at a time."""
        for data in piece.whole:
            self._receive(sender, Piece(BlobName(*Blob.of(data)), 0, data))
        return Received(self._receive(sender, piece), len(piece.whole))

    def _receive(self, sender: str, piece: Piece) -> int:
        blob, size, holder = piece.blob.blob, len(piece.data), self._holder
        with self._access.serving():
            wanting = [] if piece.staged else holder.wanting(sender, blob)
            if not piece.staged and not wanting:
                if self.storage.blobs.find(blob) and any(
                    blob in task.program.files and self._access.allows(sender, task.entry)
                    for task in self._tasks.held.values()
                ):
                    return blob.size
                raise NotYet
            rooms = {task: self._admission.room(task) for task in wanting}
            limits = [room.disk_limit or self.storage.space.total for room in rooms.values()]
            if not holder.has_room(size, max(limits, default=None)):
                holder.no_room(task for task, room in rooms.items() if not room.refusal)
                raise NoRoom
            self.storage.in_files += size
            for upload in holder.uploads().values():
                if sender in upload.wanted:
                    upload.extend(size)
            self.storage.partial.expect(sender, piece)
        return self.storage.partial.receive(sender, piece)

    def _refusal(self, task: OpenTask) -> Refusal | None:
        reason = submit_refusal(task.outline, task.entry.batch.terms, task.entry.task)
        return Refusal(reason) if reason else self._admission.refusal(task)

    def _with_room(self, offered: Sequence[OpenTask], answers: Answers) -> list[OpenTask]:
        admitted, counted, programs = [], set[Blob](), set[bytes]()
        waiting = (task for task in self._tasks.at(Stage.HELD) if task.entry.is_metered)
        coming = sum(task.promised_bytes for task in (*self._tasks.at(Stage.COMPUTING), *waiting))
        for task, room, lacking in self._lacking(offered):
            size = room.size + sum(blob.size for blob in lacking - counted)
            if task.program.digest not in programs:
                size += sum(blob.size for blob in task.program.stored - task.program.files)
            if self._holder.has_room(coming + size, room.disk_limit) and self._holder.charge(task):
                coming += size
                counted |= lacking
                programs.add(task.program.digest)
                task.lacks_room = False
                admitted.append(task)
            else:
                self._holder.no_room([] if room.refusal else [task])
                answers |= {task.entry.id: room.refusal} if room.refusal else {}
        return admitted

    def _await_files(self, sender: str, tasks: list[OpenTask]) -> tuple[list[OpenTask], set[Blob]]:
        """Return the tasks that have all their files, and the files that the others wait for."""
        complete, missing = [], set[Blob]()
        # Looked for anew, since making room may have dropped a file that only an ended task used.
        for task, _, lacking in self._lacking(tasks):
            if lacking:
                self._holder.await_files(task, sender, lacking)
                missing |= lacking
            else:
                complete.append(task)
        return complete, missing

    def _lacking(
        self, tasks: Iterable[OpenTask]
    ) -> Iterator[tuple[OpenTask, Room, frozenset[Blob]]]:
        absent: dict[frozenset[Blob], frozenset[Blob]] = {}
        for task in tasks:
            room, lacking = self._admission.room(task), frozenset[Blob]()
            for blobs in (task.program.files, room.files):
                if blobs not in absent:
                    absent[blobs] = frozenset(b for b in blobs if not self.storage.blobs.find(b))
                lacking = lacking | absent[blobs] if lacking else absent[blobs]
            yield task, room, lacking

    def _keep(self, works: Mapping[OpenTask, AnyWork]) -> None:
        with transaction(self.storage.database):
            for task, work in works.items():
                self.storage.works.put_work(work)
                self.storage.tasks.add(task.entry, task.input_bytes)
        for task, work in works.items():
            self._holder.hold(task, work)


def _hashed(sent: Mapping[bytes, AnyWork]) -> dict[bytes, tuple[bytes, Program]]:
    """Return each work's digest and program, a program at a time so that none is hashed again."""
    by_code: defaultdict[Code, list[bytes]] = defaultdict(list)
    for task, work in sent.items():
        by_code[work.program].append(task)
    hashed: dict[bytes, tuple[bytes, Program]] = {}
    for code, own in by_code.items():
        program = program_of(code)
        hashed |= {task: (sent[task].digest(), program) for task in own}
    return hashed
