"""Reads a server's state for the threads that bring auditors their evidence."""

from collections.abc import Callable, Mapping

from bondwork._daemon.holder import Holder
from bondwork._daemon.open_task import OpenTask, Stage
from bondwork._protocol import bundles
from bondwork._protocol.bundles import AnyWork, Items
from bondwork._protocol.messages import Refusal
from bondwork._work.blobs import DamagedBlob

LOST_OUTPUTS = "the state is damaged: outputs are lost"


class AuditSource:
    """Each method takes the party's lock. None means that the server lacks the thing just now."""

    def __init__(
        self, holder: Holder, refuse: Callable[[Mapping[OpenTask, Refusal]], object]
    ) -> None:
        self._holder, self._lock, self._held = holder, holder.party.lock, holder.tasks.held
        self.files, self._refuse = holder.storage.blobs, refuse

    def admit(self, id: bytes, refusal: Refusal | None) -> None:
        """The auditor has decided on a metered bundle that waits for it."""
        with self._lock:
            if (task := self._held.get(id)) and task.stage is Stage.HELD:
                task.is_admitted = refusal is None
                if refusal:
                    self._refuse({task: Refusal(f"the auditor refused it: {refusal.reason}")})
                self._holder.party.wake.set()

    def work_of(self, id: bytes) -> AnyWork | None:
        with self._lock:
            if (task := self._held.get(id)) and task.has_input:
                try:
                    return self._holder.storage.works.work(task.entry.task.work)
                except DamagedBlob as error:
                    self._holder.lose(task, error)
            return None

    def items_of(self, id: bytes) -> Items | None:
        with self._lock:
            return task.items if (task := self._held.get(id)) else None

    def listing_of(self, id: bytes) -> bytes | None:
        with self._lock:
            if task := self._answerable(id):
                try:
                    return self._holder.storage.bills.get(id) or self._hashes_of(task)
                except DamagedBlob as error:
                    self._holder.run_again(id, error)
            return None

    def page_of(self, id: bytes, first: int) -> bytes:
        with self._lock:
            return self._holder.page(id, first) if self._answerable(id) else b""

    def found_damaged(self, id: bytes, error: DamagedBlob) -> None:
        with self._lock:
            if task := self._held.get(id):
                self._holder.lose(task, error)

    def _hashes_of(self, task: OpenTask) -> bytes:
        hashes = b"".join(chunk.hashes for chunk in self._holder.storage.chunks.of(task.entry.id))
        if bundles.outputs_root(hashes) != task.output:
            raise DamagedBlob(LOST_OUTPUTS)
        return hashes

    def _answerable(self, id: bytes) -> OpenTask | None:
        task = self._held.get(id)
        return task if task and task.output and not task.refusal else None
