"""Ways to form lots. Each gives the lot of every task."""

import math
from collections.abc import Iterator

import numpy as np

from allocator._model import TOLERANCE, Floats, Indices, Problem

# The deposit that a lot may ask for, as a multiple of its largest audit cost.
_STRETCHES = (1, 1.05, 1.15, 1.3, 1.6, 2, 2.5, 3, 4, 6, 8, 12, 16, 24, 32, 64)
_OPEN_LOTS = 6


def _largest_first(problem: Problem, size: Floats) -> Indices:
    """By client, then by falling `max_lot`: a lot's newest task then has its lowest limit."""
    return np.lexsort((-size, -problem.max_lot, problem.client))


def _in_task_order(order: Indices, lots: list[int]) -> Indices:
    lot = np.empty_like(order)
    lot[order] = lots
    return lot


def full_lots(problem: Problem, size: Floats) -> Indices:
    """As few lots as `max_lot` allows, with tasks of like `size` together."""
    order = _largest_first(problem, size)
    lots: list[int] = []
    lot, owner, count = -1, -1, 0
    for client, limit in zip(
        problem.client[order].tolist(), problem.max_lot[order].tolist(), strict=True
    ):
        if client != owner or count >= limit:
            lot, owner, count = lot + 1, client, 0
        count += 1
        lots.append(lot)
    return _in_task_order(order, lots)


def packed_lots(problem: Problem, budget: Floats) -> Iterator[Indices]:
    """Lots that keep `Σp ≤ 1` on a small deposit, then ever larger lots on larger deposits."""
    order = _largest_first(problem, problem.audit_cost)
    columns = (problem.client, problem.max_lot, problem.cost, problem.audit_cost, budget)
    tasks = list(zip(*(column[order].tolist() for column in columns), strict=True))
    fewest = full_lots(problem, problem.audit_cost).max()
    last = None
    for stretch in _STRETCHES:
        lots = _first_fit(tasks, stretch, problem.grain)
        if lots != last:
            yield _in_task_order(order, lots)
        if max(lots) <= fewest:
            return
        last = lots


class _OpenLot:
    __slots__ = ("chance", "count", "deposit", "number")

    def __init__(self, number: int, deposit: float) -> None:
        self.number, self.deposit, self.count, self.chance = number, deposit, 0, 0.0


def _first_fit(
    tasks: list[tuple[int, int, float, float, float]], stretch: float, grain: float
) -> list[int]:
    """Put each task in the oldest open lot with room for it, or in a new one."""
    lots: list[int] = []
    open_lots: list[_OpenLot] = []
    opened, owner = 0, -1
    for client, limit, cost, audit_cost, budget in tasks:
        if client != owner:
            open_lots, owner = [], client
        # The last choice is an empty lot, and a task alone always has p < 1.
        for lot in (*open_lots, _OpenLot(opened, stretch * audit_cost)):
            if lot.count < limit and lot.deposit >= audit_cost:
                stake = budget + lot.deposit
                at_risk = (stake + math.sqrt(stake * stake - 4 * cost * audit_cost)) / 2
                chance = lot.chance + cost / max(at_risk - grain, cost + lot.deposit)
                if chance <= 1 + TOLERANCE:
                    break
        if lot.count == 0:
            opened += 1
            open_lots.append(lot)
        lot.count, lot.chance = lot.count + 1, chance
        lots.append(lot.number)
        if lot.count == limit:
            open_lots.remove(lot)
        elif len(open_lots) > _OPEN_LOTS:
            open_lots.remove(max(open_lots, key=lambda lot: lot.chance))
    return lots
