"""Checks the invariants of a daemon's tasks whenever a thread lets go of the party's lock."""

from bondwork._daemon.holder import Holder
from bondwork._daemon.open_task import Stage
from bondwork._daemon.task_states import WITH_OUTPUT, TaskStates
from bondwork._party.party import Party


def faults(states, on_chain):
    """Name each invariant that is broken."""
    if len(states._computing) != len(states._at[Stage.COMPUTING]):
        yield "the workers have a task that is not computing"
    for id, task in states.all.items():
        stage, is_held = task.stage, task.has_input or task.stage is Stage.OUTPUTS_ONLY
        rules = {
            "entry": on_chain.get(id) is task.entry,
            "index": id in states._at[stage] and (id in states.held) == is_held,
            "computation": (id in states._computing) == (stage is Stage.COMPUTING),
            "room": id in states._quota or not is_held,
            "output": (task.output is not None) == (stage in WITH_OUTPUT),
            "refusal": (task.refusal is not None) == (stage in (Stage.REFUSED, Stage.CONTRADICTED)),
            "upload": (task.upload is not None) == (stage is Stage.UPLOADING)
            or stage is Stage.OUTPUTS_ONLY,
            "time of loss": task.lost_at is not None
            or stage not in (Stage.LOST, Stage.OUTPUTS_ONLY),
            "meter": not task.has_input or bool(task.outline.meter) == task.entry.is_metered,
            "release": task.entry.claim or stage not in (Stage.OUTPUTS_ONLY, Stage.CONTRADICTED),
        }
        for name in (name for name, holds in rules.items() if not holds):
            yield f"task {id.hex()[:16]} is {stage}, which does not fit its {name}"


class CheckedLock:
    def __init__(self, lock):
        self._lock, self._depth, self.check = lock, 0, lambda: None

    def __enter__(self):
        self._lock.acquire()
        self._depth += 1

    def __exit__(self, *_):
        try:
            self._depth -= 1
            if not self._depth:
                self.check()
        finally:
            self._lock.release()


def check_daemons(patch, report):
    """`patch` works as `setattr` does. `report` gets each fault, since a route would swallow it."""
    make_party, make_holder = Party.__init__, Holder.__init__

    def party_init(party, *given, **named):
        make_party(party, *given, **named)
        if party.role in ("server", "auditor"):
            party.lock = CheckedLock(party.lock)

    def holder_init(holder, party, *given):
        def check():
            if party.is_current:
                for fault in faults(holder.tasks, party.ledger.tasks):
                    report(f"at the {party.role}, {fault}")

        make_holder(holder, party, *given)
        party.lock.check = check

    def move(states, task, stage):
        try:
            move_task(states, task, stage)
        except RuntimeError as error:
            report(str(error))
            raise

    move_task = TaskStates.move
    patch(Party, "__init__", party_init)
    patch(Holder, "__init__", holder_init)
    patch(TaskStates, "move", move)
