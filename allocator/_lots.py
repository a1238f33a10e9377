"""Splitting budgets and the fund over lots that are already formed."""

import numpy as np
from numpy.typing import NDArray

from allocator._fill import TRACE, fill, fill_all
from allocator._model import TOLERANCE, Floats, Indices, Problem, Split, exposure, totals

_NEWTON_STEPS = 100
_THRIFT_ROUNDS = 8
_SETTLED = 1e-8


def floors(problem: Problem, lot: Indices) -> Floats:
    """`max ĉ` of each lot."""
    floor = np.zeros(lot.max() + 1)
    np.maximum.at(floor, lot, problem.audit_cost)
    return floor


def owners(problem: Problem, lot: Indices) -> Indices:
    """The client of each lot."""
    owner = np.empty(lot.max() + 1, np.intp)
    owner[lot] = problem.client
    return owner


def load(problem: Problem, split: Split) -> tuple[Floats, Floats]:
    """`Σp` of each lot, and how fast it falls as the lot's deposit grows."""
    deposit = split.deposit[split.lot]
    at_risk = exposure(problem.product, split.budget + deposit)
    if problem.grain:
        at_risk = np.maximum(at_risk - problem.grain, problem.cost + deposit)
    slope = problem.cost / (at_risk * at_risk - problem.product)
    return totals(split.lot, problem.cost / at_risk), totals(split.lot, slope)


def least_deposits(problem: Problem, lot: Indices, budget: Floats) -> Split:
    """With these budgets, the least deposits that have `D ≥ max ĉ` and `Σp ≤ 1`."""
    deposit = floors(problem, lot)
    for _ in range(_NEWTON_STEPS):
        chance, slope = load(problem, Split(lot, budget, deposit))
        over = chance > 1 + TOLERANCE
        if not over.any():
            return Split(lot, budget, deposit)
        # Newton's method on 1/Σp, which is concave and nearly straight: it never overshoots.
        deposit = deposit + np.where(over, chance * (chance - 1) / slope, 0)
    # Σp < Σc / D, so this is always enough.
    return Split(
        lot, budget, np.where(over, np.maximum(totals(lot, problem.cost), deposit), deposit)
    )


def spread_budgets(problem: Problem, deposit: Floats, weight: Floats) -> Floats:
    """The budgets that bring each task's `b + D` in proportion to `√weight`, floors allowing."""
    base = problem.least_budget + deposit
    return problem.least_budget + fill(base, np.sqrt(weight), problem.client, problem.spare)


def first_split(problem: Problem, lot: Indices) -> Split:
    """A valid split of these lots on little fund, quickly."""
    budget = spread_budgets(problem, floors(problem, lot)[lot], problem.cost)
    return least_deposits(problem, lot, budget)


def fund_needed(problem: Problem, split: Split) -> Floats:
    """The sum of each client's deposits."""
    return totals(owners(problem, split.lot), split.deposit, len(problem.spare))


def thrifty_split(problem: Problem, lot: Indices) -> Split:
    """A valid split of these lots, with the budgets put where they save the most fund."""
    best = split = first_split(problem, lot)
    floor, owner = floors(problem, lot), owners(problem, lot)
    crowded = load(problem, Split(lot, problem.least_budget, floor))[0] > 1 + TOLERANCE
    price = np.full(len(floor), np.inf)
    for _ in range(_THRIFT_ROUNDS):
        if (best.deposit == floor).all():
            break
        # A lot's price is the deposit saved by a unit less of Σp. Nothing is saved below `max ĉ`,
        # so the price of a lot that fits there decays, and its budget moves to the others.
        chance, _ = load(problem, split._replace(deposit=floor))
        price = np.minimum(price * chance**3, 1 / load(problem, split)[1])
        weight = problem.cost * (price * np.where(crowded, 1, TRACE))[lot]
        split = least_deposits(problem, lot, _answer(problem, split, weight))
        better = fund_needed(problem, split) < fund_needed(problem, best)
        best = Split(
            lot,
            np.where(better[problem.client], split.budget, best.budget),
            np.where(better[owner], split.deposit, best.deposit),
        )
    return best


def fits(split: Split, fund: float) -> bool:
    """Whether the fund covers the deposits."""
    return float(split.deposit.sum()) <= fund * (1 + TOLERANCE)


def improve(problem: Problem, least: Split, fund: float, rounds: int) -> Split:
    """From least deposits that fit, let the server and the clients answer each other in turn."""
    best = _spread_fund(problem, least, least.deposit, fund)
    best_fee, floor = problem.total_fee(best), floors(problem, least.lot)
    price, step = np.zeros(len(floor)), 1.0
    for _ in range(rounds):
        price = (price + _crowding_price(problem, best, least.deposit > floor)) / 2
        target = _answer(problem, best, problem.product + price[best.lot] * problem.cost)
        budget = np.maximum((1 - step) * best.budget + step * target, problem.least_budget)
        trial = least_deposits(problem, best.lot, budget)
        if fits(trial, fund):
            split = _spread_fund(problem, trial, best.deposit, fund)
            fee = problem.total_fee(split)
            if abs(fee - best_fee) < _SETTLED * best_fee:
                break
            if fee < best_fee:
                least, best, best_fee, step = trial, split, fee, min(2 * step, 1)
                continue
        # The clients went too far: try a shorter step, and charge for the lots that it crowded.
        price = (price + _crowding_price(problem, best, trial.deposit > floor)) / 2
        step /= 2
    return best


def _crowding_price(problem: Problem, split: Split, crowded: NDArray[np.bool_]) -> Floats:
    """The audit cost saved by a unit less of `Σp`, as the deposit it frees goes to better use."""
    at_risk = exposure(problem.product, split.budget + split.deposit[split.lot])
    saving = totals(split.lot, problem.product / (at_risk * at_risk - problem.product))
    return np.where(crowded, (saving.max() - saving) / load(problem, split)[1], 0)


def _answer(problem: Problem, split: Split, weight: Floats) -> Floats:
    """Budgets nearer to those that make `Σ weight / (w + D)` least on these deposits."""
    deposit = split.deposit[split.lot]
    stake = split.budget + deposit
    at_risk = exposure(problem.product, stake)
    # This leaves alone just those budgets at which one more unit is worth the same everywhere.
    corrected = weight * (stake * stake / (at_risk * at_risk - problem.product))
    return spread_budgets(problem, deposit, corrected)


def _spread_fund(problem: Problem, least: Split, deposit: Floats, fund: float) -> Split:
    """Equalise what one more unit of deposit saves in each lot, from a guess at `deposit`."""
    spare = max(fund - float(least.deposit.sum()), 0.0)
    for _ in range(3):
        # That saving to the power −1/2 is nearly a straight line in D: fill along the tangents.
        at_risk = exposure(problem.product, least.budget + deposit[least.lot])
        gap = at_risk * at_risk - problem.product
        saving = problem.product / gap
        total = totals(least.lot, saving)
        reach = total / totals(least.lot, saving * (at_risk / gap) * (at_risk * at_risk / gap))
        base = least.deposit - deposit + reach
        deposit = least.deposit + fill_all(base, reach * np.sqrt(total), spare)
    return least._replace(deposit=deposit)
