"""Tells a sender how far its tasks are, and hands out their outputs."""

from collections.abc import Callable

from bondwork._daemon.access import Access, NotYet
from bondwork._daemon.holder import Holder
from bondwork._daemon.open_task import OpenTask, Stage
from bondwork._daemon.storage.stored_tasks import Stored
from bondwork._protocol import messages
from bondwork._protocol.events import Outcome
from bondwork._protocol.ledger import Entry
from bondwork._protocol.messages import FromItem, Outputs, Page, State, States, Tasks
from bondwork._work.blobs import DamagedBlob

_NO_ROOM = "it has no room for the input just now"
_FAILED = "it failed on this machine, and will be run again"


class Queries:
    """`is_public` says whether a client may have the output of a task that is open or ended so.

    It is not asked about a metered bundle, which only a match makes public. `waits_for` says what
    keeps a task from its next step.
    """

    def __init__(
        self,
        access: Access,
        holder: Holder,
        is_public: Callable[[Entry | None, Outcome | None], bool],
        waits_for: Callable[[OpenTask], str | None],
    ) -> None:
        self._access, self._holder, self._storage = access, holder, holder.storage
        self._is_public, self._waits_for = is_public, waits_for

    def states(self, sender: str, asked: Tasks) -> States:
        with self._access.serving():
            entries = self._access.entries(sender, asked.tasks)
            on_chain = self._holder.party.ledger.tasks
            found = {e.id: self._state(self._holder.tasks.all.get(e.id)) for e in entries}
            # The refund may have come before the question.
            for task in (task for task in asked.tasks if task not in on_chain):
                if refusal := self._storage.tasks.refusal(task, sender):
                    found[task] = State("refused", refusal.reason, code=refusal.code)
            if not found:
                raise NotYet
        return States(found)

    def outputs(self, sender: str, asked: Tasks) -> Outputs:
        found, size = {}, 0
        with self._access.serving():
            for task in asked.tasks:
                stored = self._storage.tasks.get(task)
                if not (stored and stored.output and self._may_read(sender, task, stored)):
                    continue
                try:
                    found[task] = self._storage.works.get(stored.output)
                except DamagedBlob as error:
                    self._holder.run_again(task, error)
                    continue
                if (size := size + len(found[task])) >= messages.FULL:
                    break
        return Outputs(found)

    def items(self, sender: str, asked: FromItem) -> Page:
        with self._access.serving():
            stored = self._storage.tasks.get(asked.task)
            if stored is None or stored.client != sender:
                raise NotYet
            may_read = self._may_read(sender, asked.task, stored)
            return Page(
                asked.first, self._holder.page(asked.task, asked.first) if may_read else b""
            )

    def require_readable(self, sender: str, task: bytes) -> None:
        """Raise `NotYet` unless `sender` may have the task's outputs. The lock must be held."""
        stored = self._storage.tasks.get(task)
        if stored is None or not self._may_read(sender, task, stored):
            raise NotYet

    def _may_read(self, sender: str, task: bytes, stored: Stored) -> bool:
        """Outputs go to their client alone: an auditor must not be able to copy the server's."""
        entry = self._holder.party.ledger.tasks.get(task)
        if stored.is_metered:
            return stored.client == sender and entry is None and stored.outcome == "matched"
        return stored.client == sender and self._is_public(entry, stored.outcome)

    def _state(self, task: OpenTask | None) -> State:
        if task and task.refusal:
            return State("refused", task.refusal.reason, code=task.refusal.code)
        if not task or not task.has_input:
            return State("missing", _NO_ROOM if task and task.lacks_room else None)
        computing, id, done = self._holder.computing, task.entry.id, task.done
        if task.entry.is_metered:
            # The time that one item takes, or its failure, would tell of its data.
            done = 10 * done // task.outline.items * task.outline.items // 10
        if task.output:
            return State("computed", self._waits_for(task), done)
        if task.entry.is_metered and task.stage is Stage.HELD:
            return State("waiting", self._waits_for(task), done)
        reason = _FAILED if computing.has_failed(id) and not task.entry.is_metered else None
        return State("running" if computing.has_begun(id) else "waiting", reason, done)
