"""Random calls for the model test: mostly plausible, each with a chance of every kind of fault.

A move returns `(sender, function, *arguments)`, or None if there is nothing for it to act on. It
never decides whether the call should succeed: that is the model's job.
"""

from bondwork._kit.driver import right_output, select
from bondwork._protocol.events import AuditOpened, Released, Submitted
from bondwork._protocol.structs import METERED, NO_ADDRESS, Parties, Terms

RECEIVER = "0x" + "34" * 20
WEIGHTS = {
    "fund": 2,
    "withdraw": 1,
    "submit": 5,
    "refund": 2,
    "release": 9,
    "reveal": 5,
    "expire_release": 2,
    "verdict": 4,
    "expire_audit": 2,
}
METERED_WEIGHTS = {"submit_metered": 2, "release_metered": 4, "verdict": 6, "expire_audit": 3}


class Moves:
    def __init__(self, escrow, model, accounts, unit, metered):
        self.escrow, self.model, self.accounts, self.unit = escrow, model, accounts, unit
        self.random = escrow.random
        self.weights = WEIGHTS | METERED_WEIGHTS if metered else WEIGHTS
        self.history = []
        """Every event so far, so that what is closed can be tried again."""
        # Two clients share a server, and some accounts hold several roles.
        a, b, c, d = accounts
        self.deals = [Parties(a, b, c)] * 3 + [Parties(d, b, c), Parties(b, c, a), Parties(a, b, d)]

    def next(self):
        (name,) = self.random.choices(list(self.weights), list(self.weights.values()))
        return getattr(self, name)()

    def next_time(self):
        """Mostly the very second of a deadline, or the one after it."""
        model = self.model
        deadlines = [batch.terms.release_by for batch, left in model.pending.items() if left]
        deadlines += [held.event.reveal_by for held in model.releases.values()]
        deadlines += [held.event.verdict_by for held in model.audits.values()]
        soon = sorted(d + late for d in deadlines for late in (0, 1) if d + late > model.now)[:3]
        return self.random.choice([*soon, model.now + self.random.randint(1, 30)])

    def fund(self):
        return self.random.choice(self.accounts), "fund", self.amount(0, 600)

    def withdraw(self):
        sender = self.random.choice(self.accounts)
        balance = self.model.balances[sender]
        amount = self.random.choice([0, balance // 3, balance // 3, balance, balance + 1])
        receiver = self.usually(RECEIVER, NO_ADDRESS, self.escrow.address, odds=0.2)
        return sender, "withdraw", amount, receiver

    def submit(self):
        max_lot = self.usually(self.random.choice([1, 2, 3, 128, 255]), METERED)
        return self.any_submit("submit", max_lot, self.task)

    def submit_metered(self):
        return self.any_submit("submitMetered", self.usually(METERED, 1), self.metered_task)

    def any_submit(self, function, max_lot, new_task):
        if self.rarely() and (old := self.past(Submitted)):
            return old.parties.client, function, *old.parties[1:], old.terms, old.tasks
        client, *others = self.random.choice(self.deals)
        others = [self.usually(other, NO_ADDRESS, *self.accounts) for other in others]
        terms = Terms(
            self.model.now + self.usually(self.random.randint(1, 200), -1, 0, odds=0.1),
            self.usually(self.random.randint(1, 100), 0),
            self.usually(self.random.randint(1, 100), 0),
            max_lot,
        )
        tasks = [new_task(client) for _ in range(self.usually(self.random.randint(1, 6), 0))]
        return client, function, *others, terms, tasks

    def refund(self):
        if not (batch := self.batch(metered=None)):
            return None
        selection = self.selection(batch, self.some(range(len(batch.tasks))))
        return self.random.choice(self.accounts), "refund", self.parties(batch), selection

    def release(self):
        if not (first := self.batch(metered=False)):
            return None
        others = [b for b in self.open_batches(False) if b.parties == first.parties and b != first]
        batches = [first, *self.random.sample(others, min(len(others), self.random.randint(0, 2)))]
        picks = [(batch, self.indices(batch)) for batch in self.usually(batches, [first] * 2)]
        tasks = [batch.tasks[i] for batch, indices in picks for i in indices]
        lots = self.lots(picks)
        deposits = [
            self.deposit([task for task, own in zip(tasks, lots, strict=True) if own == lot])
            for lot in range(max(lots) + 1)
        ]
        cheats = [i for i in range(len(tasks)) if self.rarely(0.3)]
        offer = self.escrow.offer(picks, [self.wage(t) for t in tasks], lots, deposits, cheats)
        client, server, auditor = self.parties(first)
        selections = [self.selection(*pick) for pick in picks]
        results = self.usually(offer.results, offer.results[1:], offer.results * 2)
        deposits = self.usually(deposits, deposits[:-1], deposits * 2, odds=0.08)
        return server, "release", client, auditor, selections, results, deposits, offer.salt

    def release_metered(self):
        if not (batch := self.batch(metered=True)):
            return None
        indices = self.indices(batch)
        _, _, min_fee, max_fee, max_wage = batch.tasks[indices[0]]
        wage, fee = self.about(1, max_wage), self.about(*sorted([min_fee, max_fee]))
        bill = self.escrow.bill(batch, wage, fee, indices[0], cheat=self.rarely(0.3))
        client, server, auditor = self.parties(batch)
        selection = self.selection(batch, self.usually(indices[:1], indices, odds=0.1))
        return server, "releaseMetered", client, auditor, selection, bill.commitment, wage, fee

    def reveal(self):
        if not (event := self.current(self.model.releases, Released)):
            return None
        secrets, count = self.escrow.secrets_of(event.release), len(event.release.claims)
        wrong = secrets[::-1], secrets[1:], [*secrets[:-1], bytes(32)]
        secrets = self.usually(secrets, *wrong, odds=0.15)
        challenges = self.usually(self.random.choice([0, self.random.getrandbits(count)]), 2**count)
        arguments = self.parties(event), self.release_of(event), secrets, challenges
        return self.usually(event.parties.client, *self.accounts, odds=0.1), "reveal", *arguments

    def expire_release(self):
        if not (event := self.current(self.model.releases, Released)):
            return None
        sender = self.random.choice(self.accounts)
        return sender, "expireRelease", self.parties(event), self.release_of(event)

    def verdict(self):
        if not (event := self.current(self.model.audits, AuditOpened)):
            return None
        output = self.usually(right_output(event.audit.task), event.audit.commitment)
        sender = self.usually(event.parties.auditor, *self.accounts, odds=0.1)
        return sender, "verdict", self.parties(event), self.audit_of(event), output

    def expire_audit(self):
        if not (event := self.current(self.model.audits, AuditOpened)):
            return None
        sender = self.random.choice(self.accounts)
        return sender, "expireAudit", self.parties(event), self.audit_of(event)

    def rarely(self, odds=0.04):
        return self.random.random() < odds

    def usually(self, usual, *others, odds=0.04):
        return self.random.choice(others) if self.rarely(odds) else usual

    def amount(self, least, most):
        return self.random.randint(least * self.unit, most * self.unit)

    def about(self, least, most):
        """Return a number within the bounds, often at one of them, and at times just outside."""
        within = self.random.choice([least, most, *[self.random.randint(least, most)] * 2])
        return self.usually(within, least - 1, most + 1, odds=0.1)

    def some(self, items):
        return sorted(self.random.sample(sorted(items), self.random.randint(1, len(items))))

    def past(self, kind):
        found = [event for event in self.history if isinstance(event, kind)]
        return self.random.choice(found) if found else None

    def current(self, open_ones, kind):
        if self.rarely(0.12):
            return self.past(kind)
        newest = list(open_ones.values())[self.usually(-3, 0, odds=0.3) :]
        return self.random.choice(newest).event if newest else None

    def open_batches(self, metered):
        """They are mostly of the kind asked for. None asks for both kinds."""
        batches = [batch for batch, left in self.model.pending.items() if left]
        batches = self.usually(
            [b for b in batches if metered in (None, b.terms.is_metered)], batches
        )
        return self.usually([b for b in batches if b.terms.release_by >= self.model.now], batches)

    def batch(self, metered):
        if self.rarely(0.15):
            return self.past(Submitted)
        return self.random.choice(batches) if (batches := self.open_batches(metered)) else None

    def indices(self, batch):
        everything = range(len(batch.tasks))
        return self.some(self.usually(self.model.pending[batch] or everything, everything))

    def task(self, client):
        cost, fee = (self.usually(self.amount(1, most), 0, odds=0.01) for most in (6, 9))
        floor = cost - (-cost * fee // max(cost + fee, 1))
        margin = self.usually(self.random.choice([0, self.amount(0, 12)]), -1, odds=0.02)
        return self.escrow.task(cost, fee, max(floor + margin, 0), client)

    def metered_task(self, client):
        min_fee, max_wage = (self.usually(self.amount(1, most), 0, odds=0.01) for most in (3, 20))
        margin = self.usually(self.random.choice([0, self.amount(0, 9)]), -1, odds=0.02)
        return self.escrow.task(min_fee, max(min_fee + margin, 0), max_wage, client)

    def lots(self, picks):
        limits = [batch.terms.max_lot or 1 for batch, indices in picks for _ in indices]
        size = self.usually(self.random.randint(1, min(*limits, 8)), 8, odds=0.1)
        lots = [position // size for position in range(len(limits))]
        self.random.shuffle(lots)
        return lots

    def wage(self, task):
        modest = self.random.randint(task.cost, max(task.cost, task.budget - task.audit_cost))
        return self.usually(modest, task.cost - 1, task.budget, 2 * task.budget, odds=0.05)

    def deposit(self, tasks):
        least = max(task.audit_cost for task in tasks)
        if len(tasks) > 2 and self.rarely(0.3):
            return least
        ample = least + self.random.randint(0, 2 * sum(task.cost for task in tasks))
        return self.usually(ample, least - 1, least, self.amount(100, 2000), odds=0.12)

    def parties(self, event):
        role, other = self.random.choice(Parties._fields), self.random.choice(self.accounts)
        return self.usually(event.parties, event.parties._replace(**{role: other}))

    def selection(self, batch, indices):
        true = select(batch, indices)
        (index, task), *rest = true.leaves
        richer = true._replace(leaves=((index, task._replace(budget=task.budget + 1)), *rest))
        longer = true._replace(terms=true.terms._replace(release_by=true.terms.release_by + 1))
        return self.usually(true, richer, longer, odds=0.03)

    def release_of(self, event):
        true = event.release
        return self.usually(true, true._replace(budget=0), true._replace(salt=bytes(32)))

    def audit_of(self, event):
        true = event.audit
        return self.usually(true, true._replace(drawn=not true.drawn), true._replace(wage=0))
