"""What stands between a server's computed tasks and their release or refund. No I/O."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

from bondwork._base import clock
from bondwork._base.policies import Release
from bondwork._daemon.open_task import OpenTask, Stage
from bondwork._daemon.storage.quota import Quota
from bondwork._protocol.ledger import Entry, Ledger, by_batch
from bondwork._server import audit_load, releasing
from bondwork._server.releasing import Backlog
from bondwork._server.rules import Rules
from bondwork._server.stakes import Shares

_RELEASE_POLLS, _REFUND_POLLS = 20, 5
_FOR_THE_FUND = "it waits for deposits to return to the server's fund"
FOR_AUDITS = "it waits for the audits of earlier bundles to end"
_FOR_ADMISSION = "it waits for the auditor to take the program"


class Committed(NamedTuple):
    """A server has taken this on, counting its transactions in flight."""

    fund: Shares
    loads: Shares
    """These are the loads of its bundles' audits."""
    in_flight: set[bytes]
    """The release or the refund of these tasks is on its way."""
    reserved: int
    """So much of the used fund is set aside for metered bundles that have started."""

    @classmethod
    def of(
        cls,
        ledger: Ledger,
        server: str,
        fund: Shares,
        notes: Iterable[Any],
        held: Iterable[OpenTask],
    ) -> "Committed":
        """`fund` is still unused, and `notes` are those that `note_of` made."""
        fund.used = ledger.staked[server]
        fund.by_client = releasing.staked_by_client(ledger, server)
        in_flight: set[bytes] = set()
        for note in notes:
            in_flight.update(map(bytes.fromhex, note["tasks"]))
            # A flight that the ledger already shows counts once.
            if entry := ledger.pending.get(bytes.fromhex(note["tasks"][0])):
                fund.take(entry.parties.client, note["staked"])
        loads = Shares(audit_load.MOST_FOR_ALL, fund.share)
        staked = fund.used
        for one in (one for one in held if one.is_bundle):
            client, is_sent = one.entry.parties.client, one.entry.claim or one.entry.id in in_flight
            is_reserved = not is_sent and one.entry.is_metered and one.stage is not Stage.HELD
            if is_reserved:
                fund.take(client, one.fee if one.output else one.entry.task.audit_cost)
            if is_sent or is_reserved:
                loads.take(client, one.load)
        return cls(fund, loads, in_flight, fund.used - staked)

    def unsent(self, tasks: Iterable[OpenTask]) -> list[OpenTask]:
        return [one for one in tasks if not one.entry.claim and one.entry.id not in self.in_flight]


class AuditorRooms:
    """It counts what each auditor would store if all unmetered bundles were audited at once."""

    def __init__(self, room_of: Callable[[str], int]) -> None:
        self._room_of = room_of
        self._quotas: dict[str, Quota] = {}

    def count(self, held: Iterable[OpenTask], in_flight: Collection[bytes]) -> None:
        for one in held:
            is_sent = one.entry.claim or one.entry.id in in_flight
            if one.is_bundle and is_sent and not one.entry.is_metered:
                self.take(one, anyway=True)

    def take(self, held: OpenTask, anyway: bool = False) -> bool:
        client, _, auditor = held.entry.parties
        if auditor not in self._quotas:
            self._quotas[auditor] = Quota(self._room_of(auditor))
        return self._quotas[auditor].take(held.entry.id, client, held.audit_usage, anyway)


def note_of(tasks: Iterable[bytes], staked: int) -> dict[str, object]:
    """The outbox keeps this with a release or a refund, so it is a stored format."""
    return {"tasks": [task.hex() for task in tasks], "staked": staked}


def bundle_releases(
    computed: Iterable[OpenTask], committed: Committed, rooms: AuditorRooms, waits: dict[bytes, str]
) -> list[Release]:
    """Each goes alone and at once, under the least deposit: it is audited whatever the deposit.

    `waits` gets the reason for each of the others.
    """
    releases = []
    for held in computed:
        client, deposit = held.entry.parties.client, held.entry.task.audit_cost
        if not committed.fund.allows(client, deposit):
            waits[held.entry.id] = _FOR_THE_FUND
        elif not committed.loads.allows(client, held.load) or not rooms.take(held):
            waits[held.entry.id] = FOR_AUDITS
        else:
            committed.fund.take(client, deposit)
            committed.loads.take(client, held.load)
            releases.append(releasing.alone(held.entry))
    return releases


def metered_starts(
    waiting: Iterable[OpenTask], committed: Committed, waits: dict[bytes, str]
) -> list[OpenTask]:
    """Each reserves its dearest deposit and its load, so that nothing can hold up its release."""
    starts = []
    for held in sorted(waiting, key=lambda held: held.entry.batch.terms.release_by):
        client, deposit = held.entry.parties.client, held.entry.task.audit_cost
        if not held.is_admitted:
            waits[held.entry.id] = _FOR_ADMISSION
        elif not committed.fund.allows(client, deposit):
            waits[held.entry.id] = _FOR_THE_FUND
        elif not committed.loads.allows(client, held.load):
            waits[held.entry.id] = FOR_AUDITS
        else:
            committed.fund.take(client, deposit)
            committed.loads.take(client, held.load)
            starts.append(held)
    return starts


def metered_releases(
    computed: Iterable[OpenTask], committed: Committed, waits: dict[bytes, str]
) -> list[OpenTask]:
    """Ask before more is taken from the fund. Only a slash can have cost one its reservation."""
    releases, free = [], committed.fund.total - committed.fund.used + committed.reserved
    for held in computed:
        if held.fee > free:
            waits[held.entry.id] = _FOR_THE_FUND
        else:
            free -= held.fee
            releases.append(held)
    return releases


class Gathering:
    """It lets a release or a refund that is not full wait some polls for more tasks."""

    def __init__(self, rules: Rules, poll: float) -> None:
        self._rules, self._poll = rules, poll
        self._refused_at: dict[bytes, float] = {}
        """Each batch has had a task to refund since then."""

    def backlogs(
        self, plain: Iterable[OpenTask], fund: Shares, now: float, waits: dict[bytes, str]
    ) -> dict[str, Backlog]:
        """The key is the client, and `now` is the chain's time."""
        backlogs: defaultdict[str, Backlog] = defaultdict(Backlog)
        stale_since = clock.monotonic() - _RELEASE_POLLS * self._poll
        for held in sorted(plain, key=lambda held: held.entry.batch.terms.release_by):
            entry, backlog = held.entry, backlogs[held.entry.parties.client]
            if held.output is None:
                backlog.computing.append(entry)
                continue
            if entry.task.audit_cost <= fund.total:
                backlog.computed.append(entry)
                backlog.is_urgent |= now >= self._rules.hurry_at(entry)
            if held.computed_at < stale_since:
                backlog.is_fresh = False
                if fund.used:
                    waits[entry.id] = _FOR_THE_FUND
        return backlogs

    def refunds(self, refused: Collection[Entry], now: float) -> list[list[Entry]]:
        """They go a batch at a time. After the deadline, the client refunds them."""
        groups, moment = list(by_batch(refused)), clock.monotonic()
        batches = (group[0].batch.batch for group in groups)
        self._refused_at = {batch: self._refused_at.get(batch, moment) for batch in batches}
        due_by = moment - _REFUND_POLLS * self._poll
        due = {batch for batch, since in self._refused_at.items() if since < due_by}
        return [
            group
            for group in groups
            if now < (batch := group[0].batch).terms.release_by
            and (len(group) == len(batch.tasks) or batch.batch in due)
        ]
