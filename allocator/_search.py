"""Choosing among ways to form lots.

Forming lots is a packing problem, so for all but small clients this compares a few good ways.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from allocator import _lots
from allocator._exhaustive import leanest_small_lots
from allocator._model import Problem, Split
from allocator._packing import full_lots, packed_lots
from allocator._unshared import split_unshared

_TRIAL_ROUNDS = 2
_FINAL_ROUNDS = 40
_LITTLE = 0.01


class Search:
    """The plans of one problem, for any fund."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._sharing = bool(problem.max_lot.max() > 1)

    def splits(self, fund: float) -> list[Split]:
        """The paper's split and the best one with lots, as far as the fund allows them."""
        found = []
        if _lots.fits(self._alone(), fund):
            found.append(split_unshared(self._problem, fund))
        if self._sharing and (shared := self._shared(fund)) is not None:
            found.append(shared)
        return found

    @cached_property
    def leanest(self) -> Split:
        """The split that needs the least fund: each client's own leanest."""
        problem, best = self._problem, self._alone()
        best = best._replace(budget=_lots.spread_budgets(problem, best.deposit, problem.product))
        for way in self._ways if self._sharing else ():
            leaner = _lots.fund_needed(problem, way) < _lots.fund_needed(problem, best)
            best = self._mix(best, way, leaner)
        return best

    def _alone(self) -> Split:
        problem = self._problem
        return Split(np.arange(len(problem.cost)), problem.least_budget, problem.audit_cost)

    @cached_property
    def _full(self) -> list[Split]:
        """Like `cĉ` together is best on a large fund, and like `ĉ` together on a small one."""
        problem = self._problem
        by_product, by_audit = (
            full_lots(problem, x) for x in (problem.product, problem.audit_cost)
        )
        lots = [by_product] if np.array_equal(by_product, by_audit) else [by_product, by_audit]
        return [_lots.first_split(problem, lot) for lot in lots]

    @cached_property
    def _ways(self) -> list[Split]:
        problem = self._problem
        budget = _lots.spread_budgets(problem, problem.audit_cost, problem.cost)
        lots = [*(split.lot for split in self._full), *packed_lots(problem, budget)]
        if (lot := leanest_small_lots(problem)) is not None:
            lots.append(lot)
        return [_lots.thrifty_split(problem, lot) for lot in lots]

    def _shared(self, fund: float) -> Split | None:
        starts = [split for split in self._full if _lots.fits(split, fund)]
        if starts:
            best = self._best(starts, fund)
            # Merging lots only helps until Σp reaches 1. If little of the fund is held in lots
            # that have, smaller lots could free little.
            crowded = _lots.load(self._problem, best)[0] > 1 - _LITTLE
            if best.deposit[crowded].sum() <= _LITTLE * fund:
                return best
        if _lots.fits(self.leanest, fund):
            starts += [self.leanest, *(self._towards(way, fund) for way in self._ways)]
        return self._best(starts, fund) if starts else None

    def _best(self, starts: list[Split], fund: float) -> Split:
        problem = self._problem

        def trial(start: Split) -> float:
            return problem.total_fee(_lots.improve(problem, start, fund, _TRIAL_ROUNDS))

        start = min(starts, key=trial) if len(starts) > 1 else starts[0]
        return _lots.improve(problem, start, fund, _FINAL_ROUNDS)

    def _towards(self, way: Split, fund: float) -> Split:
        """Move as many clients from their leanest lots to `way` as the fund allows."""
        needed = _lots.fund_needed(self._problem, self.leanest)
        more = _lots.fund_needed(self._problem, way) - needed
        order = np.argsort(more, kind="stable")
        moved = np.empty(len(more), bool)
        moved[order] = more[order].cumsum() <= fund - needed.sum()
        return self._mix(self.leanest, way, moved)

    def _mix(self, old: Split, new: Split, moved: NDArray[np.bool_]) -> Split:
        """`new` for the clients that are `moved`, and `old` for the rest."""
        chosen = moved[self._problem.client]
        used, lot = np.unique(
            np.where(chosen, new.lot + len(old.deposit), old.lot), return_inverse=True
        )
        deposit = np.concatenate((old.deposit, new.deposit))[used]
        return Split(lot, np.where(chosen, new.budget, old.budget), deposit)
