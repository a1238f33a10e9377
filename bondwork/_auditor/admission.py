"""Which inputs an auditor takes, and how much room each may have."""

from collections.abc import Callable, Collection, Hashable, Mapping

from bondwork._daemon.holder import Holder
from bondwork._daemon.intake import Room
from bondwork._daemon.open_task import OpenTask
from bondwork._daemon.storage.quota import Charge
from bondwork._protocol.messages import Refusal
from bondwork._protocol.offers import Tariff, server_refusal

_NO_ROOM = Refusal("it has no room to keep the input until an audit")


def charge_of(task: OpenTask) -> Charge:
    """Audits have room of their own, which a client's other servers cannot fill.

    Bundles have theirs apart from plain tasks, so that a server can tell whether they fit.
    """
    entry = task.entry
    usage = task.usage(0 if task.is_bundle else task.input_bytes, bool(entry.audit))
    owner: Hashable = (entry.parties, task.is_bundle) if entry.audit else entry.parties.client
    # Or a server could fill the room with one bundle's outputs, to keep another from its audit.
    is_arriving = entry.audit and task.is_bundle and not task.output_size
    return Charge(owner, usage, 2 if is_arriving else 1)


class AuditorAdmission:
    """If any `servers` are given, the auditor takes no task of another."""

    def __init__(
        self,
        holder: Holder,
        tariff: Tariff,
        servers: Collection[str],
        keeps_for: int,
        awaits_evidence: Callable[[], bool],
    ) -> None:
        self._holder, self._awaits_evidence = holder, awaits_evidence
        self.tariff, self.servers, self.keeps_for = tariff, tuple(servers), keeps_for

    def refusal(self, task: OpenTask) -> Refusal | None:
        entry = task.entry
        reason = server_refusal(self.servers, entry.parties.server)
        if not reason and not entry.audit and not self.keeps_for:
            reason = "it takes an input only once the task is under audit"
        reason = reason or self.tariff.refusal(task.outline, "auditor", entry.task.audit_cost)
        return Refusal(reason) if reason else None

    def refuse(self, refusals: Mapping[OpenTask, Refusal]) -> None:
        for task, refusal in refusals.items():
            # One party's wrong input must not end the other's upload of the right one.
            if not task.upload:
                self._holder.refuse(task, refusal)

    def room(self, task: OpenTask) -> Room:
        """New audits leave a quarter for the evidence of the bundles that are already here."""
        total, size = self._holder.storage.space.total, 0 if task.is_bundle else task.input_bytes
        if not task.entry.audit:
            return Room(size, disk_limit=total // 2, refusal=_NO_ROOM)
        limit = total - total // 4 if self._awaits_evidence() else total
        return Room(size + task.promised_bytes, disk_limit=limit)
