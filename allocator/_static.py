"""`allocate`: the static plan for arrays of tasks."""

import operator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from allocator._lots import fund_needed
from allocator._model import TOLERANCE, Floats, Indices, Problem, Split, short_of, totals
from allocator._search import Search

# Far beyond any money, and narrow enough that no product in the optimiser overflows.
_SMALLEST, _LARGEST = 1e-50, 1e50


@dataclass(frozen=True, eq=False)
class Plan:
    """A split of the budgets and the fund. Every array but `fund_share` has one entry a task."""

    budget: Floats
    """The client's expected outlay `b = w + p·ĉ`."""
    wage: Floats
    """What the server earns."""
    audit_probability: Floats
    """`p = c / (w + D)`."""
    lot: Indices
    """The task's lot. Lots count from 0, in the order of their first tasks."""
    deposit: Floats
    """The deposit `D` of the task's lot, so tasks that share a lot repeat it."""
    fund_share: Floats
    """The sum of the deposits of each client's lots: one entry a client."""


def allocate(
    cost: ArrayLike,
    audit_cost: ArrayLike,
    client: ArrayLike,
    budgets: ArrayLike,
    deposit: float,
    max_lot: int = 1,
) -> Plan:
    """Split each client's budget and the server's fund so that audits cost the least.

    Task `j` costs the server `cost[j]` and the auditor `audit_cost[j]`, and is paid from
    `budgets[client[j]]`. `deposit` is the server's whole fund. Up to `max_lot` tasks of one client
    may share a deposit.

    Raises `Infeasible` when there is too little money, and `ValueError` for other bad input.
    """
    problem = _problem(cost, audit_cost, client, budgets, max_lot)
    fund = float(_amounts("deposit", deposit, dimensions=0))
    search = Search(problem)
    splits = search.splits(fund)
    if not splits:
        raise short_of(None, fund, float(search.leanest.deposit.sum()))
    return _plan(problem, min(splits, key=problem.total_fee) if len(splits) > 1 else splits[0])


def _plan(problem: Problem, split: Split) -> Plan:
    # At the floor, b − f can come out a last digit below c.
    wage = np.maximum(split.budget - problem.fees(split), problem.cost)
    deposit = split.deposit[split.lot]
    lot = np.arange(len(wage))
    if len(split.deposit) < len(lot):
        first = np.full(len(split.deposit), len(lot))
        np.minimum.at(first, split.lot, lot)
        lot = first.argsort().argsort()[split.lot]
    chance = problem.cost / (wage + deposit)
    return Plan(split.budget, wage, chance, lot, deposit, fund_needed(problem, split))


def _problem(
    cost: ArrayLike, audit_cost: ArrayLike, client: ArrayLike, budgets: ArrayLike, max_lot: int
) -> Problem:
    costs, audit_costs = _amounts("cost", cost), _amounts("audit_cost", audit_cost)
    money, owner = _numbers("budgets", budgets), _numbers("client", client)
    if not len(costs) == len(audit_costs) == len(owner):
        raise ValueError(
            "cost, audit_cost and client must have one entry a task, "
            f"not {len(costs)}, {len(audit_costs)} and {len(owner)}"
        )
    known = (owner >= 0) & (owner < len(money)) & (owner == np.floor(owner))
    if not known.all():
        j = known.argmin()
        raise ValueError(
            f"client[{j}] is {owner[j]:g}: it must be an index into the {len(money)} budgets"
        )
    index = owner.astype(np.intp)
    floor = costs + costs * audit_costs / (costs + audit_costs)
    needed = totals(index, floor, len(money))
    # A client with no tasks needs no budget.
    _amounts("budgets", np.where((needed == 0) & (money == 0), 1, money))
    # The caller may have added up the same floors in another order.
    short = money < needed * (1 - TOLERANCE - len(costs) * np.finfo(float).eps)
    if short.any():
        i = int(short.argmax())
        raise short_of(i, float(money[i]), float(needed[i]))
    limit = np.broadcast_to(min(_lot_size(max_lot), len(costs)), len(costs))
    return Problem(costs, audit_costs, index, limit, floor, np.maximum(money - needed, 0))


def _lot_size(max_lot: int) -> int:
    try:
        if (size := operator.index(max_lot)) >= 1:
            return size
    except TypeError:
        pass
    raise ValueError(f"max_lot is {max_lot!r}: it must be a whole number, 1 or more")


def _numbers(name: str, values: ArrayLike, dimensions: int = 1) -> Floats:
    shape = "a flat sequence of real numbers" if dimensions else "one real number"
    try:
        array = np.asarray(values)
        # Python integers above 2^64, fractions and decimals arrive as objects.
        if array.dtype.kind not in "iufO" or array.ndim != dimensions:
            raise TypeError
        numbers = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be {shape}") from None
    if numbers.size == 0:
        raise ValueError(f"{name} is empty")
    return numbers


def _amounts(name: str, values: ArrayLike, dimensions: int = 1) -> Floats:
    amounts = _numbers(name, values, dimensions)
    good = (amounts >= _SMALLEST) & (amounts <= _LARGEST)
    if not good.all():
        j = good.argmin()
        value, place = amounts.flat[j], f"{name}[{j}]" if dimensions else name
        rule = (
            f"from {_SMALLEST:g} to {_LARGEST:g}" if 0 < value < np.inf else "positive and finite"
        )
        raise ValueError(f"{place} is {value:g}: it must be {rule}")
    return amounts
