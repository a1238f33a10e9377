"""The plan for a request, beside the plans that one might have made instead."""

import math
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

from allocator._limits import MAX_TASKS
from allocator._model import Infeasible
from allocator._rounding import Planner, Rounded
from allocator._tasks import Task
from bondwork._errors import BondworkError
from bondwork._files.numbers import quoted
from bondwork._plan.taskfile import Request


class Line(NamedTuple):
    """What the plan gives one task. `deposit` is that of its lot."""

    task: Task
    budget: int
    deposit: int
    wage: int
    lot: int

    @property
    def audit_probability(self) -> float:
        return self.task.cost / (self.wage + self.deposit)


class Outcome(NamedTuple):
    """The expected number of audits under a plan, and their expected cost."""

    audits: float
    audit_cost: float


class Report(NamedTuple):
    """All that `bondwork plan` prints. An outcome is `None` where the fund allows no such plan."""

    request: Request
    max_lot: int
    lines: list[Line]
    fund_shares: dict[Hashable, int]
    outcome: Outcome
    others: dict[str, Outcome | None]
    least_fund: dict[str, int]

    def saving(self, other: Outcome) -> float:
        """The part of another plan's audit cost that this plan saves; negative if it costs more."""
        return 1 - self.outcome.audit_cost / other.audit_cost


def make_report(request: Request, max_lot: int) -> Report:
    """Plan with lots of up to `max_lot` tasks, or say who is short of money."""
    tasks, fund, scale = request
    max_lot = min(max_lot, MAX_TASKS)
    planners = {size: _planner(request, size) for size in {1, max_lot, MAX_TASKS}}
    plans = {size: _attempt(planner, fund) for size, planner in planners.items()}
    least = {
        "plan": planners[max_lot].least_fund,
        "without_lots": planners[1].least_fund,
        "with_lots": planners[MAX_TASKS].least_fund,
    }
    if (plan := plans[max_lot]) is None:
        message = (
            f"the fund is short by {scale.show(least['plan'] - fund)}: "
            f"--deposit must be at least {scale.show(least['plan'])}"
        )
        if least["with_lots"] < least["plan"]:
            message += f", or {scale.show(least['with_lots'])} with --max-lot {MAX_TASKS}"
        raise BondworkError(message)

    others = {
        "equal": planners[1].in_proportion(fund, [1] * len(tasks)),
        "proportional": planners[1].in_proportion(fund, [task.cost for task in tasks]),
        "without_lots": plans[1],
        "with_lots": plans[MAX_TASKS],
    }
    shares: Counter[Hashable] = Counter()
    for lot, deposit in zip(plan.lots, plan.deposits, strict=True):
        shares[tasks[lot[0]].client] += deposit
    lines = _lines(tasks, plan)
    outcomes = {name: other and _outcome(_lines(tasks, other)) for name, other in others.items()}
    return Report(request, max_lot, lines, shares, _outcome(lines), outcomes, least)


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


def _outcome(lines: list[Line]) -> Outcome:
    return Outcome(
        math.fsum(line.audit_probability for line in lines),
        math.fsum(line.audit_probability * line.task.audit_cost for line in lines),
    )
