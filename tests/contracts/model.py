"""The protocol in plain Python: for any call, the events that follow or the exact error.

The contract keeps hashes and bitmaps; this keeps the tasks themselves, and works out the money from
the rules. It shares only the definitions of the ids with the product.
"""

from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from math import ceil

from bondwork._kit.draws import CERTAIN, chance, draw, release_id
from bondwork._kit.driver import Offer, select
from bondwork._protocol import events, structs
from bondwork._protocol.structs import NO_ADDRESS, Audit, Parties
from tests.contracts.bench import bits, error


class Rejected(Exception):
    pass


def need(condition, name, *values):
    if not condition:
        raise Rejected(error(name, *values))


@dataclass
class OpenRelease:
    event: events.Released
    tasks: list


@dataclass(eq=False)
class Stake:
    deposit: int


@dataclass
class OpenAudit:
    event: events.AuditOpened
    stake: Stake


class Model:
    """Each public method is one of the escrow's, and changes nothing if it raises `Rejected`."""

    def __init__(self, address, domain, now):
        self.address, self.domain, self.now = address, domain, now
        self.balances = Counter()
        self.pending = {}
        """The indices of the unreleased tasks, by `Submitted` event."""
        self.releases = {}
        self.audits = {}

    def locked(self):
        """Counted from what is open, not from what was paid."""
        total = sum(batch.tasks[i].lock for batch, left in self.pending.items() for i in left)
        for held in self.releases.values():
            total += sum(task.lock for task in held.tasks)
            total += sum(lot.deposit for lot in held.event.release.lots)
        total += sum(audit.wage + audit.audit_cost for _, audit in self.audits)
        return total + sum(stake.deposit for stake in {held.stake for held in self.audits.values()})

    def fund(self, sender, amount):
        self.balances[sender] += amount
        return [events.Funded(sender, amount)]

    def withdraw(self, sender, amount, receiver):
        need(receiver != NO_ADDRESS, "ZeroAddress")
        need(receiver != self.address, "ReceiverIsEscrow")
        self._take(sender, amount)
        return [events.Withdrawn(sender, receiver, amount)]

    def submit(self, sender, server, auditor, terms, tasks):
        parties = three_parties(sender, server, auditor)
        need(terms.max_lot > 0, "ZeroMaxLot")
        batch = self._new_batch(parties, terms, tasks)
        for index, (_, _, cost, fee, budget) in enumerate(tasks):
            need(cost > 0 and fee > 0, "ZeroCost", index)
            floor = cost + Fraction(cost * fee, cost + fee)
            need(budget >= floor, "BudgetBelowFloor", index, ceil(floor))
        return self._lock(batch)

    def submitMetered(self, sender, server, auditor, terms, tasks):
        parties = three_parties(sender, server, auditor)
        need(terms.max_lot == 0, "NotMetered")
        batch = self._new_batch(parties, terms, tasks)
        for index, (_, _, min_fee, max_fee, max_wage) in enumerate(tasks):
            need(min_fee > 0 and max_wage > 0, "ZeroCost", index)
            need(min_fee <= max_fee, "FeeOutOfBounds", min_fee, max_fee)
        return self._lock(batch)

    def refund(self, sender, parties, selection):
        batch, indices = self._find(parties, selection)
        taken = [index for index in indices if index in self.pending.get(batch, ())]
        need(taken, "TasksNotPending", bits(indices))
        if sender != parties.server:
            self._late(batch.terms.release_by)
        self.pending[batch] -= set(taken)
        self.balances[parties.client] += sum(batch.tasks[index].lock for index in taken)
        return [events.Refunded(parties, batch.batch, tuple(taken))]

    def release(self, sender, client, auditor, selections, results, deposits, salt):
        parties = Parties(client, sender, auditor)
        need(1 <= len(results) <= 128, "BadTaskCount", len(results))
        count = sum(len(selection.leaves) for selection in selections)
        need(len(results) == count, "LengthMismatch", count)
        picks, rows, seen = [], [], set()
        for selection in selections:
            batch, indices = self._find(parties, selection)
            left = self.pending.get(batch, ())
            gone = [index for index in indices if index not in left or (batch, index) in seen]
            need(not gone, "TasksNotPending", bits(gone))
            self._in_time(batch.terms.release_by)
            picks.append((batch, indices))
            for index in indices:
                seen.add((batch, index))
                task, (_, wage, lot) = batch.tasks[index], results[len(rows)]
                need(lot < len(deposits), "UnknownLot", lot)
                need(wage >= task.cost, "WageBelowCost", len(rows), task.cost)
                covered = deposits[lot] >= task.audit_cost
                need(covered, "DepositBelowAuditCost", len(rows), task.audit_cost)
                rows.append((task, wage, lot, batch.terms.max_lot))
        check_lots(rows, deposits)
        self._take(sender, sum(deposits))

        for batch, indices in picks:
            self.pending[batch] -= set(indices)
        release = Offer(picks, results, deposits, salt).release()
        reveal_by = self.now + max(batch.terms.reveal_window for batch, _ in picks)
        name = release_id(self.domain, parties, release)
        event = events.Released(parties, name, reveal_by, release)
        self.releases[parties, release] = OpenRelease(event, [row[0] for row in rows])
        return [event]

    def releaseMetered(self, sender, client, auditor, selection, commitment, wage, fee):
        parties = Parties(client, sender, auditor)
        need(selection.terms.max_lot == 0, "NotMetered")
        need(len(selection.leaves) == 1, "LengthMismatch", 1)
        batch, (index,) = self._find(parties, selection)
        need(index in self.pending.get(batch, ()), "TasksNotPending", 1 << index)
        self._in_time(batch.terms.release_by)
        _, _, min_fee, max_fee, max_wage = batch.tasks[index]
        need(1 <= wage <= max_wage, "WageOutOfBounds", max_wage)
        need(min_fee <= fee <= max_fee, "FeeOutOfBounds", min_fee, max_fee)
        self._take(sender, fee)

        self.pending[batch].remove(index)
        self.balances[client] += max_wage + max_fee - wage - fee
        task = structs.task_id(batch.batch, index)
        audit = Audit(task, structs.lot_id(task, 0), commitment, wage, fee, drawn=True)
        event = events.AuditOpened(parties, self.now + batch.terms.audit_window, audit)
        self.audits[parties, audit] = OpenAudit(event, Stake(fee))
        return [event]

    def reveal(self, sender, parties, release, secrets, challenges):
        need(sender == parties.client, "WrongCaller", parties.client)
        need((parties, release) in self.releases, "ReleaseNotOpen")
        event = self.releases[parties, release].event
        self._in_time(event.reveal_by)
        need(challenges < 2 ** len(release.claims), "UnknownChallenge")
        need(len(secrets) == len(release.lots), "LengthMismatch", len(release.lots))
        for index, (lot, secret) in enumerate(zip(release.lots, secrets, strict=True)):
            need(structs.seal(self.domain, sender, secret) == lot.seal, "WrongSecret", index)
        drawn = draw(event.id, release, secrets)
        challenged = {i for i in range(len(release.claims)) if challenges >> i & 1}
        return self._settle(event, drawn | challenged, drawn, revealed=True)

    def expireRelease(self, _sender, parties, release):
        need((parties, release) in self.releases, "ReleaseNotOpen")
        event = self.releases[parties, release].event
        self._late(event.reveal_by)
        return self._settle(event, range(len(release.claims)), (), revealed=False)

    def verdict(self, sender, parties, audit, output_hash):
        need(sender == parties.auditor, "WrongCaller", parties.auditor)
        need((parties, audit) in self.audits, "AuditNotOpen")
        self._in_time(self.audits[parties, audit].event.verdict_by)
        matched = structs.commitment(audit.task, output_hash) == audit.commitment
        return self._close(parties, audit, "matched" if matched else "slashed", output_hash)

    def expireAudit(self, _sender, parties, audit):
        need((parties, audit) in self.audits, "AuditNotOpen")
        self._late(self.audits[parties, audit].event.verdict_by)
        return self._close(parties, audit, "void" if audit.drawn else "lapsed", bytes(32))

    def _new_batch(self, parties, terms, tasks):
        self._in_time(terms.release_by)
        need(1 <= len(tasks) <= 128, "BadTaskCount", len(tasks))
        name = structs.batch_id(self.domain, parties, terms, tasks)
        batch = events.Submitted(parties, name, terms, tuple(tasks))
        need(batch not in self.pending, "BatchExists")
        return batch

    def _lock(self, batch):
        self._take(batch.parties.client, sum(task.budget + task.audit_cost for task in batch.tasks))
        self.pending[batch] = set(range(len(batch.tasks)))
        return [batch]

    def _settle(self, event, audited, drawn, revealed):
        parties, release = event.parties, event.release
        tasks = self.releases.pop((parties, release)).tasks
        self.balances[parties.client] += sum(task.lock for task in tasks)
        stakes = [Stake(lot.deposit) for lot in release.lots]
        opened = []
        for position, (task, _, fee, (commitment, wage, lot)) in enumerate(release.claims):
            self.balances[parties.client] -= wage
            if position not in audited:
                self.balances[parties.server] += wage
                continue
            self.balances[parties.client] -= fee
            lot_id = structs.lot_id(event.id, lot)
            audit = Audit(task, lot_id, commitment, wage, fee, position in drawn)
            opened.append(events.AuditOpened(parties, self.now + release.audit_window, audit))
            self.audits[parties, audit] = OpenAudit(opened[-1], stakes[lot])
        self.balances[parties.server] += sum(s.deposit for s in stakes if not self._in_use(s))
        return [*opened, events.Settled(parties, event.id, revealed)]

    def _close(self, parties, audit, outcome, output_hash):
        client, server, auditor = parties
        gets_wage, gets_fee, gets_deposit = {
            "matched": (server, auditor, server),
            "slashed": (client, auditor, client),
            "void": (client, client, server),
            "lapsed": (server, client, server),
        }[outcome]
        stake = self.audits.pop((parties, audit)).stake
        deposit = stake.deposit if outcome == "slashed" or not self._in_use(stake) else 0
        stake.deposit -= deposit
        self.balances[gets_wage] += audit.wage
        self.balances[gets_fee] += audit.audit_cost
        self.balances[gets_deposit] += deposit
        return [events.AuditClosed(parties, audit.task, outcome, output_hash, deposit)]

    def _in_use(self, stake):
        return any(held.stake is stake for held in self.audits.values())

    def _find(self, parties, selection):
        """The batch that `selection` truly comes from, or None, and the selected indices."""
        indices = [index for index, _ in selection.leaves]
        for batch in self.pending:
            alike = (batch.parties, batch.terms) == (parties, selection.terms)
            if alike and indices[-1] < len(batch.tasks) and select(batch, indices) == selection:
                return batch, indices
        return None, indices

    def _take(self, account, amount):
        balance = self.balances[account]
        need(amount <= balance, "InsufficientBalance", balance, amount)
        self.balances[account] -= amount

    def _in_time(self, deadline):
        need(self.now <= deadline, "DeadlinePassed", deadline)

    def _late(self, deadline):
        need(self.now > deadline, "DeadlineNotPassed", deadline)


def three_parties(*accounts):
    need(NO_ADDRESS not in accounts, "ZeroAddress")
    need(len(set(accounts)) == 3, "PartiesNotDistinct")
    return Parties(*accounts)


def check_lots(rows, deposits):
    """`rows` has `(task, wage, lot, max_lot)` for each released task."""
    outlay = 0
    for index, deposit in enumerate(deposits):
        members = [(task, wage, limit) for task, wage, lot, limit in rows if lot == index]
        need(members, "EmptyLot", index)
        limit = min(limit for _, _, limit in members)
        need(len(members) <= limit, "LotTooLarge", index, limit)
        total = sum(chance(task.cost, wage, deposit) for task, wage, _ in members)
        need(total <= CERTAIN, "LotOverdrawn", index)
        for task, wage, _ in members:
            outlay += wage + ceil(Fraction(task.cost, wage + deposit) * task.audit_cost)
    budget = sum(task.budget for task, *_ in rows)
    need(outlay <= budget, "OverBudget", outlay, budget)
