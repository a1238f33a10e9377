"""Which computed tasks a server releases now, and each release as a call. No I/O."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

from allocator import Lot, Task
from bondwork._base.limits import MAX_TASKS
from bondwork._base.policies import Policy, Release, best_wage
from bondwork._protocol import structs
from bondwork._protocol.ledger import Entry, Ledger, by_batch, selection
from bondwork._server.stakes import Shares, capped


@dataclass
class Backlog:
    """These plain tasks are not released yet. The nearest deadline comes first."""

    computed: list[Entry] = field(default_factory=list)
    computing: list[Entry] = field(default_factory=list)
    """A policy may wait for these."""
    is_fresh: bool = True
    """None has been ready for long, so more may be awaited to fill a transaction."""
    is_urgent: bool = False


class Releasing:
    """It asks a policy, and keeps its answers within the server's limits."""

    def __init__(self, policy: Policy, max_stake: int | None) -> None:
        self._policy, self._max_stake = policy, max_stake
        self._waited_on: dict[str | None, object] = {}

    def choose(self, backlogs: Mapping[str, Backlog], fund: Shares, most: int) -> list[Release]:
        """Each release has `most` tasks at most. Their deposits are taken from `fund`."""
        self._waited_on = {c: s for c, s in self._waited_on.items() if c is None or c in backlogs}
        if fund.share >= 1:
            return self._for_all(backlogs, fund, most)
        # Each client's allowance is a fund of its own, so no policy waits for another's deposits.
        return [
            release
            for client in sorted(backlogs, key=fund.by_client.__getitem__)
            for release in self._for_one(client, backlogs[client], fund, most)
        ]

    def _for_all(self, backlogs: Mapping[str, Backlog], fund: Shares, most: int) -> list[Release]:
        queue = [
            entry
            for client, backlog in backlogs.items()
            for entry in _ready(backlog, fund.by_client[client], most)
        ]
        queue.sort(key=lambda entry: entry.batch.terms.release_by)
        is_urgent = any(backlog.is_urgent for backlog in backlogs.values())
        computing = [] if is_urgent else [e for b in backlogs.values() for e in b.computing]
        return self._fill(None, queue, computing, fund.total, fund.used, most, fund)

    def _for_one(self, client: str, backlog: Backlog, fund: Shares, most: int) -> list[Release]:
        allowance, own = fund.allowance(client), fund.by_client[client]
        queue = _ready(backlog, own, most)
        if not own:
            dear = (entry for entry in queue if allowance < entry.task.audit_cost <= fund.free)
            if entry := next(dear, None):
                return self._take([alone(entry)], fund)
        if backlog.is_urgent:
            # With nothing locked and nothing to come, every policy releases.
            allowance, own = allowance - own, 0
        queue = [entry for entry in queue if entry.task.audit_cost <= allowance]
        computing = [] if backlog.is_urgent else backlog.computing
        return self._fill(client, queue, computing, allowance, own, most, fund)

    def _fill(
        self,
        client: str | None,
        queue: list[Entry],
        computing: Sequence[Entry],
        total: int,
        locked: int,
        most: int,
        fund: Shares,
    ) -> list[Release]:
        """What the cap on deposits leaves free is offered to the policy again at once.

        In a later turn, the few tasks that it had no money for would need another transaction.
        """
        found: list[Release] = []
        while chosen := self._ask(client, queue, computing, total, locked, most):
            taken = self._take(chosen, fund)
            found = _joined(found, taken, most)
            if taken == chosen:
                break
            locked += sum(map(deposits, taken))
            gone = {task for release in taken for task in task_ids(release)}
            queue = [entry for entry in queue if entry.id not in gone]
        return found

    def _ask(
        self,
        client: str | None,
        queue: Sequence[Entry],
        computing: Sequence[Entry],
        fund: int,
        locked: int,
        most: int,
    ) -> list[Release]:
        situation = ([entry.id for entry in queue], len(computing), fund, locked)
        if not queue or locked >= fund or situation == self._waited_on.get(client):
            return []
        releases = self._policy.choose(
            policy_tasks(queue, most),
            fund=fund,
            locked=locked,
            computing=policy_tasks(computing, most),
        )
        # A policy is pure, so it would wait again until something changes.
        self._waited_on[client] = None if releases else situation
        return releases

    def _take(self, releases: Iterable[Release], fund: Shares) -> list[Release]:
        kept = [tuple(capped(lot, self._max_stake) for lot in release) for release in releases]
        for release in kept:
            fund.take(client_of(release), deposits(release))
        return kept


def alone(entry: Entry) -> Release:
    """Make a release of one task, under the least deposit."""
    (task,) = policy_tasks([entry], 1)
    wage = best_wage(task.cost, task.audit_cost, task.budget, task.audit_cost)
    return (Lot((task,), (wage,), task.audit_cost),)


def staked_by_client(ledger: Ledger, server: str) -> Counter[str]:
    staked = Counter[str]()
    for released in ledger.releases.values():
        if released.parties.server == server:
            staked[released.parties.client] += sum(lot.deposit for lot in released.release.lots)
    lots = {opened.audit.lot: ledger.tasks[task] for task, opened in ledger.audits.items()}
    for entry in lots.values():
        if entry.parties.server == server:
            staked[entry.parties.client] += entry.deposit
    return staked


def policy_tasks(entries: Iterable[Entry], most: int) -> list[Task]:
    """Tasks get the same `client` when one release, of `most` tasks at most, can hold them."""
    counts = Counter[structs.Parties]()
    tasks = []
    for entry in entries:
        # Policies know the escrow's own limit, and not a lower one of the chain's.
        group: Hashable = (entry.parties, counts[entry.parties] // most if most < MAX_TASKS else 0)
        counts[entry.parties] += 1
        _, _, cost, audit_cost, budget = entry.task
        tasks.append(Task(entry.id, group, cost, audit_cost, budget, entry.batch.terms.max_lot))
    return tasks


def _ready(backlog: Backlog, locked: int, most: int) -> list[Entry]:
    """While a client's tasks keep coming, only as many go as fill whole transactions."""
    queue = backlog.computed
    if locked and backlog.computing and backlog.is_fresh and not backlog.is_urgent:
        return queue[: len(queue) // most * most]
    return queue


def _joined(earlier: list[Release], later: list[Release], most: int) -> list[Release]:
    """Each later release goes into the transaction of an earlier one that has room for it."""
    joined = list(earlier)
    for release in later:
        for index, other in enumerate(joined[: len(earlier)]):
            if (
                _parties_of(other) == _parties_of(release)
                and len(task_ids(other + release)) <= most
            ):
                joined[index] += release
                break
        else:
            joined.append(release)
    return joined


def _parties_of(release: Release) -> structs.Parties:
    return cast(tuple[structs.Parties, int], release[0].tasks[0].client)[0]


def client_of(release: Release) -> str:
    return _parties_of(release).client


def deposits(release: Release) -> int:
    return sum(lot.deposit for lot in release)


def task_ids(release: Release) -> list[bytes]:
    return [cast(bytes, task.id) for lot in release for task in lot.tasks]


def release_arguments(
    release: Release,
    pending: Mapping[bytes, Entry],
    output_hashes: Mapping[bytes, bytes],
    salt: bytes,
) -> tuple[object, ...]:
    terms = {
        task.id: (wage, index)
        for index, lot in enumerate(release)
        for task, wage in zip(lot.tasks, lot.wages, strict=True)
    }
    batches = list(by_batch(pending[task] for task in task_ids(release)))
    results = [
        structs.Result(structs.commitment(entry.id, output_hashes[entry.id]), *terms[entry.id])
        for entries in batches
        for entry in entries
    ]
    client, _, auditor = batches[0][0].parties
    selections = [selection(entries) for entries in batches]
    return client, auditor, selections, results, [lot.deposit for lot in release], salt
