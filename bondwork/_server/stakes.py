"""The limits on what a server stakes, which hold under every policy. No I/O."""

from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction

from allocator import Infeasible, Lot
from bondwork._base.limits import CERTAIN, chance_up, expected_fee_up
from bondwork._base.policies import best_wage


@dataclass
class Shares:
    """It divides `total` so that no client has more than `share` of what the others leave."""

    total: int
    share: float
    used: int = 0
    by_client: Counter[str] = field(default_factory=Counter)

    @property
    def free(self) -> int:
        return max(self.total - self.used, 0)

    def allowance(self, client: str) -> int:
        """`client` may have at most this much in all."""
        left = self.free + self.by_client[client]
        return int(left * Fraction(self.share).limit_denominator(10**9))

    def allows(self, client: str, amount: int) -> bool:
        """A client that has nothing may always have one amount, if that much is free."""
        own = self.by_client[client]
        return amount <= self.free and (not own or own + amount <= self.allowance(client))

    def take(self, client: str, amount: int) -> None:
        self.used += amount
        self.by_client[client] += amount


def capped(lot: Lot, multiple: int | None) -> Lot:
    """Put the lot under at most `multiple` times its dearest audit cost, or the least it needs.

    Each task keeps the budget that the policy gave it, which may be part of another task's.
    """
    if multiple is None:
        return lot
    low = multiple * max(task.audit_cost for task in lot.tasks)
    if lot.deposit <= low:
        return lot
    budgets = [
        wage + expected_fee_up(task.cost, task.audit_cost, wage, lot.deposit)
        for task, wage in zip(lot.tasks, lot.wages, strict=True)
    ]
    if found := _under(lot, budgets, low):
        return found
    # Wages are no less than costs, so the chances add up to less than 1 under their sum.
    best = _under(lot, budgets, min(sum(task.cost for task in lot.tasks), lot.deposit)) or lot
    while best.deposit - low > max(1, low // 1000):
        middle = (low + best.deposit) // 2
        if found := _under(lot, budgets, middle):
            best = found
        else:
            low = middle
    return best


def _under(lot: Lot, budgets: list[int], deposit: int) -> Lot | None:
    """Put the same tasks under `deposit`, if the escrow would take that."""
    wages, chances = [], 0
    for task, budget in zip(lot.tasks, budgets, strict=True):
        try:
            wages.append(wage := best_wage(task.cost, task.audit_cost, budget, deposit))
        except Infeasible:
            return None
        chances += chance_up(task.cost, wage, deposit)
        if wage < task.cost or deposit < task.audit_cost or chances > CERTAIN:
            return None
    return Lot(lot.tasks, tuple(wages), deposit)
