"""Keeps the records of a daemon's open tasks in step with its disk and its ledger."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.log import log, warn
from bondwork._daemon.computing.computing import Computation, Computing, Finished
from bondwork._daemon.open_task import OpenTask, Stage
from bondwork._daemon.storage.packed_inputs import is_sound
from bondwork._daemon.storage.quota import Charge, Quota
from bondwork._daemon.storage.schema import SWEEP
from bondwork._daemon.storage.storage import Storage
from bondwork._daemon.storage.uploads import Upload
from bondwork._daemon.task_states import TaskStates
from bondwork._party.party import Party
from bondwork._protocol import structs
from bondwork._protocol.bundles import AnyWork
from bondwork._protocol.events import Event, Outcome, Submitted
from bondwork._protocol.ledger import Ending, Entry
from bondwork._protocol.messages import Refusal
from bondwork._store.database import transaction
from bondwork._work.blobs import Blob, DamagedBlob
from bondwork._work.spec import MissingBlob

_TIDY_SECONDS = 1.0
_PART_SECONDS, _CROWDED_PART_SECONDS = 600, 60
"""A partial file that no task asks for, as after a restart, waits so long for its sender."""


class Holder:
    """Call it under the party's lock. What is in memory is rebuilt from the disk at a start.

    `charge_of` says what a task counts against its sender, and `begin` gets each that is now held.
    """

    def __init__(
        self,
        party: Party,
        storage: Storage,
        computing: Computing,
        charge_of: Callable[[OpenTask], Charge],
        begin: Callable[[OpenTask, AnyWork], None],
    ) -> None:
        self.party, self.storage, self.computing = party, storage, computing
        self._charge_of, self._begin = charge_of, begin
        self._quota, self._tidy_at = Quota(storage.space.for_sender), 0.0
        self.tasks = TaskStates(computing, self._quota)
        self.outcomes = Counter[Outcome]()
        """These count the tasks that have ended since the start."""
        self._to_run_again: set[bytes] = set()
        """These stay here until the disk lets them be taken up: their damage shows only once."""

    # Inputs

    def await_files(self, task: OpenTask, sender: str, blobs: frozenset[Blob]) -> None:
        if task.stage is not Stage.OUTPUTS_ONLY:
            self.tasks.move(task, Stage.UPLOADING)
        task.upload = task.upload or Upload()
        task.upload.wanted[sender] = blobs

    def uploads(self) -> dict[OpenTask, Upload]:
        waiting = self.tasks.at(Stage.UPLOADING, Stage.OUTPUTS_ONLY)
        return {task: task.upload for task in waiting if task.upload}

    def wanting(self, sender: str, blob: Blob) -> list[OpenTask]:
        return [task for task, one in self.uploads().items() if blob in one.wanted.get(sender, ())]

    def hold(self, task: OpenTask, work: AnyWork) -> None:
        self.tasks.move(task, Stage.HELD)
        task.lost_at, task.output_size, task.done = None, 0, 0
        self.charge(task, anyway=True)
        try:
            self._begin(task, work)
        except BaseException:
            if task.stage is Stage.HELD:
                self.tasks.move(task, Stage.MISSING)
            raise

    def hold_again(self, entry: Entry) -> None:
        """Take the task up as far as the disk has it."""
        if not self.is_mine(entry):
            return
        stored = self.storage.tasks
        if not entry.claim and (refusal := stored.refusal(entry.id, entry.parties.client)):
            self.refuse(self.tasks.of(entry), refusal)
        elif stored.get(entry.id):
            stored.reopen(entry.id)
            try:
                work = self.storage.works.work(entry.task.work)
            except BondworkError as error:
                self.lose(self.tasks.of(entry), error)
            else:
                self.hold(self.tasks.of(entry).describe(work), work)

    def refuse(self, task: OpenTask, refusal: Refusal, stage: Stage = Stage.REFUSED) -> None:
        self.tasks.move(task, stage)
        task.refusal = refusal
        task.shed_program()

    def lose(self, task: OpenTask, error: BondworkError | None = None) -> None:
        if task.stage is Stage.OUTPUTS_ONLY:
            return
        if error:
            warn(f"{error}: asking for the input of task {task.entry.id.hex()[:16]} again")
        # Its client can bring the auditor what is lost, and the server then owes the rest.
        can_answer = task.stage is Stage.COMPUTED and task.is_bundle and task.entry.claim
        self.tasks.move(task, Stage.OUTPUTS_ONLY if can_answer else Stage.LOST)
        task.lost_at = task.missed_at = clock.monotonic()
        task.lacks_room = False

    def lose_if_damaged(self, id: bytes, error: BondworkError) -> bool:
        """`error` has stopped a run."""
        is_damaged = isinstance(error, DamagedBlob) or (
            isinstance(error, MissingBlob) and not is_sound(self.storage.blobs, error.blob)
        )
        if is_damaged:
            self.lose(self.tasks.all[id], error)
        return is_damaged

    # Outputs

    def compute(self, task: OpenTask, computation: Computation) -> None:
        if not task.is_bundle:
            computation.load = partial(self.storage.plain_input, task.entry.task.work)
        self.tasks.move(task, Stage.COMPUTING)
        self.computing.add(computation)

    def save(self, finished: Sequence[Finished]) -> dict[OpenTask, bytes | None]:
        """Store all of the outputs or none. Return their tasks, each plain one with its hash."""
        runs = [(self.tasks.all[one.task], one) for one in finished]
        with transaction(self.storage.database):
            saved = [self.storage.put_outputs(one, task.outline) for task, one in runs]
        hashes = {}
        for (task, one), (digest, size) in zip(runs, saved, strict=True):
            hashes[task] = digest
            task.output_size += size
            task.done += len(one.outputs) if task.is_bundle else 0
        return hashes

    def stored_output(self, task: OpenTask) -> bytes | None:
        """Return the hash of a plain task's output, if a sound one is on the disk."""
        if (stored := self.storage.tasks.get(task.entry.id)) and stored.output:
            try:
                task.output_size = len(self.storage.works.get(stored.output))
                return stored.output
            except DamagedBlob as error:
                warn(str(error))
        return None

    def computed(self, task: OpenTask, output: bytes) -> None:
        self.tasks.move(task, Stage.COMPUTED)
        task.output, task.computed_at = output, clock.monotonic()
        self.charge(task, anyway=True)

    def run_again(self, id: bytes, error: DamagedBlob) -> None:
        """The task's stored output is damaged."""
        warn(str(error))
        if (task := self.tasks.held.get(id)) and task.output:
            self._to_run_again.add(id)
            self._take_up_damaged()

    def _take_up_damaged(self) -> None:
        for id in list(self._to_run_again):
            if task := self.tasks.all.get(id):
                self.hold_again(task.entry)
            self._to_run_again.remove(id)

    def page(self, id: bytes, first: int) -> bytes:
        try:
            item = self.storage.bills.item_at(id, first)
            return b"" if item is None else self.storage.chunks.page(id, item)
        except DamagedBlob as error:
            self.run_again(id, error)
            return b""

    # Room

    def charge(self, task: OpenTask, anyway: bool = False) -> bool:
        """Count what the task stores against its sender, and say whether that fits."""
        owner, usage, times = self._charge_of(task)
        return self._quota.take(task.entry.id, owner, usage, anyway, times)

    def has_room(self, size: int, most: int | None = None) -> bool:
        most = self.storage.space.total if most is None else most
        return self.storage.make_room(size, most, self._drop_stalled)

    def no_room(self, tasks: Iterable[OpenTask]) -> None:
        """Their senders are to try again."""
        warn(f"no room for more inputs in {self.party.wallet.folder}: see --max-storage")
        for task in tasks:
            task.lacks_room, task.missed_at = True, clock.monotonic()

    def forget(self, tasks: Iterable[OpenTask]) -> None:
        """Drop them from the disk too, though the chain still shows them as open."""
        if ids := [task.entry.id for task in tasks]:
            self.storage.tasks.remove(ids)
            for id in ids:
                self.tasks.drop(id)
            self._drop_unused()

    def is_time_to_tidy(self) -> bool:
        if is_due := clock.monotonic() >= self._tidy_at:
            self._tidy_at = clock.monotonic() + _TIDY_SECONDS
        return is_due

    def tidy(self) -> None:
        self._take_up_damaged()
        self.storage.works.sweep(*SWEEP)
        self._drop_parts(_PART_SECONDS)
        self.has_room(0)

    def _drop_stalled(self) -> None:
        for task, upload in self.uploads().items():
            if upload.stalls_at < clock.monotonic():
                task.upload = None
                if task.stage is Stage.UPLOADING:
                    self.tasks.move(task, Stage.MISSING if task.lost_at is None else Stage.LOST)
        self._drop_parts(_CROWDED_PART_SECONDS)
        self._drop_unused()

    def _drop_unused(self) -> None:
        sets = {blobs for upload in self.uploads().values() for blobs in upload.wanted.values()}
        self.storage.drop_unused(blob for blobs in sets for blob in blobs)

    def _drop_parts(self, patience: float) -> None:
        if self.storage.partial:
            senders = {who for entry in self.party.ledger.tasks.values() for who in entry.parties}
            self.storage.partial.drop_useless(senders, self.wanting, patience)

    # The ledger

    def is_mine(self, entry: Entry) -> bool:
        return bool(getattr(entry.parties, self.party.role) == self.party.address)

    def restore(self) -> None:
        for id in list(self.tasks.all):
            self.tasks.drop(id)
        with transaction(self.storage.database):
            self.storage.tasks.end_others(self.party.ledger.tasks)
            for entry in self.party.ledger.tasks.values():
                self.hold_again(entry)

    def note(self, event: Event, endings: list[Ending]) -> None:
        is_current = self.party.is_current
        if is_current and isinstance(event, Submitted):
            # After a reorg, the same batch may be mined again.
            for index in range(len(event.tasks)):
                self.hold_again(self.party.ledger.tasks[structs.task_id(event.batch, index)])
        for ending in endings:
            self.tasks.drop(ending.entry.id)
            is_news = self.storage.tasks.end(ending)
            if ending.entry.is_metered and ending.outcome != "matched":
                # Nobody has paid for them. If a reorg undoes this end, they can be had again.
                self.storage.chunks.clear(ending.entry.id)
            if is_news or (is_current and self.is_mine(ending.entry)):
                self.outcomes[ending.outcome] += 1
            if is_news and ending.outcome not in ("paid", "refunded"):
                role, task = self.party.role, ending.entry.id.hex()[:16]
                log.info("the %s saw the audit of task %s: %s", role, task, ending.outcome)
