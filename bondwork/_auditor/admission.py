"""Which inputs an auditor takes, and how much room each may have."""

from collections.abc import Callable, Collection, Hashable, Mapping

from bondwork._auditor.admitted import room_for
from bondwork._base.log import warn
from bondwork._chain.pace import LOCAL_CHAIN_IDS
from bondwork._config.service import ANY_SERVER
from bondwork._daemon.holder import Holder
from bondwork._daemon.intake import Room
from bondwork._daemon.open_task import OpenTask
from bondwork._daemon.storage.quota import Charge, Usage
from bondwork._protocol.messages import BUSY, Refusal
from bondwork._protocol.offers import Tariff, server_refusal
from bondwork._protocol.structs import NO_ADDRESS

_NO_ROOM = Refusal("it has no room to keep the input until an audit")
_NO_ROOM_FOR_OUTPUTS = Refusal("it has no room for the bundle's outputs just now", BUSY)
_CLOCK_SLACK = 120
"""The auditor may put the chain's time so many seconds earlier than the client did."""


def allowed_servers(listed: Collection[str], chain_id: int) -> tuple[str, ...]:
    """Return the servers for the offer. Strangers could bury an open auditor in audits."""
    if ANY_SERVER in listed or (not listed and chain_id in LOCAL_CHAIN_IDS):
        return ()
    if not listed:
        warn(
            "this auditor takes no new task, since it lists no server: name each server with"
            f" --allow-server ADDRESS, or serve all with --allow-server {ANY_SERVER}"
        )
    # An offer that names no server means any, so this one names an address that nobody has.
    return tuple(listed) or (NO_ADDRESS,)


def charge_of(task: OpenTask) -> Charge:
    """Audits have room of their own, which a client's other servers cannot fill.

    Bundles have theirs apart from plain tasks, so that a server can tell whether they fit.
    """
    entry = task.entry
    if entry.is_metered:
        return Charge(entry.parties, Usage(room_for(task.outline), task.program.stored), 1)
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
        reserved: Callable[[], int],
    ) -> None:
        self._holder, self._awaits_evidence, self._reserved = holder, awaits_evidence, reserved
        self.tariff, self.servers, self.keeps_for = tariff, tuple(servers), keeps_for

    def refusal(self, task: OpenTask) -> Refusal | None:
        entry, work, terms = task.entry, task.outline, task.entry.batch.terms
        reason = server_refusal(self.servers, entry.parties.server)
        if not reason and not (entry.audit or entry.is_metered or self.keeps_for):
            reason = "it takes an input only once the task is under audit"
        reason = reason or self.tariff.refusal(work, "auditor", entry.task.audit_cost)
        if not reason and work.meter and (metering := self.tariff.metering):
            left = terms.release_by - self._holder.party.clock.now
            reason = metering.window_refusal(work, left - _CLOCK_SLACK, terms.audit_window)
        return Refusal(reason) if reason else None

    def refuse(self, refusals: Mapping[OpenTask, Refusal]) -> None:
        for task, refusal in refusals.items():
            # One party's wrong input must not end the other's upload of the right one.
            if not task.upload:
                self._holder.refuse(task, refusal)

    def room(self, task: OpenTask) -> Room:
        """What is kept for later stays within half of the disk, and the rest is for audits.

        New audits leave a quarter for the evidence of the bundles that are already here.
        """
        entry, total = task.entry, self._holder.storage.space.total
        if entry.is_metered:
            size, outputs, refusal = room_for(task.outline), 0, _NO_ROOM_FOR_OUTPUTS
        else:
            size, refusal = 0 if task.is_bundle else task.input_bytes, _NO_ROOM
            outputs = task.promised_bytes
        if not entry.audit:
            return Room(size, disk_limit=max(total // 2 - self._reserved(), 1), refusal=refusal)
        limit = total - total // 4 if self._awaits_evidence() else total
        return Room(size + outputs, disk_limit=max(limit - self._reserved(), 1))
