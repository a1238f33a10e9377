"""The stages through which a daemon's open tasks may go, and the one place that moves them."""

from bondwork._daemon.computing.computing import Computing
from bondwork._daemon.open_task import OpenTask, Stage
from bondwork._daemon.storage.quota import Quota
from bondwork._protocol.ledger import Entry

MISSING, UPLOADING, HELD, COMPUTING, COMPUTED, REFUSED, LOST, OUTPUTS_ONLY, CONTRADICTED = Stage
TRANSITIONS = {
    MISSING: (UPLOADING, HELD, REFUSED, LOST),
    UPLOADING: (HELD, REFUSED, MISSING, LOST),
    HELD: (COMPUTING, COMPUTED, MISSING, REFUSED, LOST),
    COMPUTING: (COMPUTED, HELD, REFUSED, LOST),
    COMPUTED: (HELD, REFUSED, LOST, OUTPUTS_ONLY, CONTRADICTED),
    REFUSED: (UPLOADING, HELD),
    LOST: (UPLOADING, HELD, REFUSED),
    OUTPUTS_ONLY: (HELD,),
    CONTRADICTED: (HELD, LOST),
}
"""A task starts as `MISSING`, and may be dropped at any stage."""
WITH_OUTPUT = (COMPUTED, OUTPUTS_ONLY, CONTRADICTED)


class TaskStates:
    """It does no I/O. A task that leaves a stage gives up the workers and the room that it had."""

    def __init__(self, computing: Computing, quota: Quota) -> None:
        self._computing, self._quota = computing, quota
        self.all: dict[bytes, OpenTask] = {}
        self.held: dict[bytes, OpenTask] = {}
        """These have their input or their output here, and are in the order of their coming."""
        self._at: dict[Stage, dict[bytes, OpenTask]] = {stage: {} for stage in Stage}

    def of(self, entry: Entry) -> OpenTask:
        if entry.id not in self.all:
            self.all[entry.id] = self._at[MISSING][entry.id] = OpenTask(entry)
        return self.all[entry.id]

    def at(self, *stages: Stage) -> list[OpenTask]:
        return [task for stage in stages for task in self._at[stage].values()]

    def move(self, task: OpenTask, stage: Stage) -> None:
        """The caller then fills in what the new stage needs, which the tests check."""
        id, before = task.entry.id, task.stage
        if stage is before:
            return
        if stage not in TRANSITIONS[before]:
            raise RuntimeError(f"task {id.hex()[:16]} cannot go from {before} to {stage}")
        self._at[stage][id] = self._at[before].pop(id)
        task.stage, task.refusal, task.upload = stage, None, None
        if before is COMPUTING:
            self._computing.drop(id)
        if stage not in WITH_OUTPUT:
            task.output = None
        if task.has_input or stage is OUTPUTS_ONLY:
            self.held[id] = task
        elif stage is not UPLOADING:
            self.held.pop(id, None)
            self._quota.drop(id)
            task.output_size = task.done = 0

    def drop(self, id: bytes) -> None:
        if task := self.all.pop(id, None):
            del self._at[task.stage][id]
            self.held.pop(id, None)
            self._computing.drop(id)
            self._quota.drop(id)
