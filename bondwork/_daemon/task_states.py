"""The stages through which a daemon's open tasks may go, and the one place that moves them."""

from collections.abc import Iterator, Mapping

from bondwork._daemon.computing.computing import Computing
from bondwork._daemon.open_task import OpenTask, Stage
from bondwork._daemon.storage.quota import Quota
from bondwork._protocol.ledger import Entry

MISSING, UPLOADING, HELD, COMPUTING, COMPUTED, REFUSED, LOST, OUTPUTS_ONLY, CONTRADICTED = Stage
TRANSITIONS = {
    MISSING: (UPLOADING, HELD, REFUSED, LOST),
    UPLOADING: (HELD, REFUSED, MISSING, LOST),
    HELD: (COMPUTING, COMPUTED, MISSING),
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
        """The caller then fills in what the new stage needs: see `faults`."""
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

    def faults(self, on_chain: Mapping[bytes, Entry]) -> Iterator[str]:
        """Name each invariant that is broken. The tests ask whenever the lock is let go."""
        if len(self._computing) != len(self._at[COMPUTING]):
            yield "the workers have a task that is not computing"
        for id, task in self.all.items():
            stage, is_held = task.stage, task.has_input or task.stage is OUTPUTS_ONLY
            rules = {
                "entry": on_chain.get(id) is task.entry,
                "index": id in self._at[stage] and (id in self.held) == is_held,
                "computation": (id in self._computing) == (stage is COMPUTING),
                "room": id in self._quota or not is_held,
                "output": (task.output is not None) == (stage in WITH_OUTPUT),
                "refusal": (task.refusal is not None) == (stage in (REFUSED, CONTRADICTED)),
                "upload": (task.upload is not None) == (stage is UPLOADING)
                or stage is OUTPUTS_ONLY,
                "time of loss": task.lost_at is not None or stage not in (LOST, OUTPUTS_ONLY),
                "release": task.entry.claim or stage not in (OUTPUTS_ONLY, CONTRADICTED),
            }
            for name in (name for name, holds in rules.items() if not holds):
                yield f"task {id.hex()[:16]} is {stage}, which does not fit its {name}"
