"""Checks the invariants of a daemon's tasks whenever a thread lets go of the party's lock."""

from bondwork._daemon.holder import Holder
from bondwork._daemon.task_states import TaskStates
from bondwork._party.party import Party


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
                for fault in holder.tasks.faults(party.ledger.tasks):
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
