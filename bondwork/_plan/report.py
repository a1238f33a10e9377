"""Set the plan for a request beside the plans that one might have made instead."""

import math
from collections import Counter
from collections.abc import Hashable
from functools import cache, partial
from typing import NamedTuple

from allocator import Infeasible, Task
from allocator._rounding import Planner, Rounded
from bondwork._base.errors import BondworkError
from bondwork._base.forks import cached_property
from bondwork._base.limits import MAX_TASKS
from bondwork._files.numbers import quoted
from bondwork._plan.taskfile import Request


class Line(NamedTuple):
    """The plan gives one task this. `deposit` is that of its lot."""

    task: Task
    budget: int
    deposit: int
    wage: int
    lot: int

    @property
    def audit_probability(self) -> float:
        return self.task.cost / (self.wage + self.deposit)


class Expected(NamedTuple):
    """It holds the expected number of audits under a plan, and their expected cost."""

    audits: float
    audit_cost: float


class Report:
    """Its plan has lots of up to `max_lot` tasks. The comparisons are made only if asked for."""

    def __init__(self, request: Request, max_lot: int) -> None:
        self.request, self.max_lot = request, min(max_lot, MAX_TASKS)
        self._planner = cache(partial(_planner, request))
        self._plan = cache(lambda size: _attempt(self._planner(size), request.fund))
        if (plan := self._plan(self.max_lot)) is None:
            raise BondworkError(self._shortage())
        self.lines = _lines(request.tasks, plan)
        self.expected = _expected(self.lines)
        self.fund_shares: Counter[Hashable] = Counter()
        for lot, deposit in zip(plan.lots, plan.deposits, strict=True):
            self.fund_shares[request.tasks[lot[0]].client] += deposit

    @cached_property
    def others(self) -> dict[str, Expected | None]:
        """Return what other plans would cost, or `None` where the fund is too small for one."""
        tasks, fund, _ = self.request
        plans = {
            "equal": self._planner(1).in_proportion(fund, [1] * len(tasks)),
            "proportional": self._planner(1).in_proportion(fund, [task.cost for task in tasks]),
            "without_lots": self._plan(1),
            "with_lots": self._plan(MAX_TASKS),
        }
        return {name: plan and _expected(_lines(tasks, plan)) for name, plan in plans.items()}

    @cached_property
    def least_fund(self) -> dict[str, int]:
        """Find the least fund that would do for this `max_lot`, for none and for the largest."""
        sizes = {"plan": self.max_lot, "without_lots": 1, "with_lots": MAX_TASKS}
        return {name: self._planner(size).least_fund for name, size in sizes.items()}

    def saving(self, other: Expected) -> float:
        """Return the part of another plan's audit cost that this saves, which may be negative."""
        return 1 - self.expected.audit_cost / other.audit_cost

    def _shortage(self) -> str:
        show, least = self.request.scale.show, self.least_fund
        message = (
            f"the fund is short by {show(least['plan'] - self.request.fund)}: "
            f"--deposit must be at least {show(least['plan'])}"
        )
        if least["with_lots"] < least["plan"]:
            message += f", or {show(least['with_lots'])} with --max-lot {MAX_TASKS}"
        return message


def _planner(request: Request, max_lot: int) -> Planner:
    try:
        return Planner([task._replace(max_lot=max_lot) for task in request.tasks])
    except Infeasible as error:
        has = sum(task.budget for task in request.tasks if task.client == error.client)
        short, show = int(error.shortfall), request.scale.show
        raise BondworkError(
            f"client {quoted(str(error.client))} is short by {show(short)}: "
            f"its budgets add up to {show(has)}, and its tasks need {show(has + short)}"
        ) from None


def _attempt(planner: Planner, fund: int) -> Rounded | None:
    try:
        return planner.plan(fund)
    except Infeasible:
        return None


def _lines(tasks: list[Task], plan: Rounded) -> list[Line]:
    lot_of = {j: number for number, lot in enumerate(plan.lots) for j in lot}
    return [
        Line(task, plan.budgets[j], plan.deposits[lot_of[j]], plan.wages[j], lot_of[j])
        for j, task in enumerate(tasks)
    ]


def _expected(lines: list[Line]) -> Expected:
    return Expected(
        math.fsum(line.audit_probability for line in lines),
        math.fsum(line.audit_probability * line.task.audit_cost for line in lines),
    )
