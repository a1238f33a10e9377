"""Tell a spreadsheet's row of totals from a task.

A name is not enough, since a client may be called Total. Nor is a sum, since one task may cost what
two others do. It takes both.
"""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

from allocator import Task

_WORDS = (
    r"(?:sub|grand|sous|zwischen|gesamt)?(?:totals?|totale|totaal|totalt|sum|sums|summe|suma|somme"
    r"|soma|summa|gesamt|ergebnis|razem|итого|всего|合计|总计|小计|合計|総計|小計|합계)"
)
_IN_CLIENT = re.compile(rf"\b{_WORDS}\b|^(?:all|all clients|overall|[Σ∑])$", re.IGNORECASE)
_AS_TASK = re.compile(rf"(?:(?:grand|sub)[ -])?{_WORDS}:?|[Σ∑]", re.IGNORECASE)
_ROUNDING = 200
"""A total may be off by one part in this many, as when its rows were saved rounded."""

_Money = tuple[int, int, int]


def first_total(tasks: Sequence[Task]) -> tuple[int, str] | None:
    """Return the index of the first row of totals, and the column of its label."""
    labels = {index: column for index, task in enumerate(tasks) if (column := _label(task))}
    if not labels:
        return None
    rows = Counter(task.client for task in tasks)
    everything = _sum(map(_money, tasks))
    above = run = (0, 0, 0)
    run_client: Hashable = None
    run_rows = 0
    for index, task in enumerate(tasks):
        own = _money(task)
        if column := labels.get(index):
            others = _sum([everything, (-own[0], -own[1], -own[2])])
            # The total of one row looks like an equal task, unless its client has no other.
            fewest = 1 if column == "client" and rows[task.client] == 1 else 2
            sums = ((above, index), (run, run_rows), (others, len(tasks) - 1))
            if any(count >= fewest and _adds_up(own, total, column) for total, count in sums):
                return index, column
        if task.client != run_client:
            run, run_client, run_rows = (0, 0, 0), task.client, 0
        above, run, run_rows = _sum([above, own]), _sum([run, own]), run_rows + 1
    return None


def _label(task: Task) -> str | None:
    if _IN_CLIENT.search(str(task.client)):
        return "client"
    return "task" if _AS_TASK.fullmatch(str(task.id)) else None


def _money(task: Task) -> _Money:
    return task.cost, task.audit_cost, task.budget


def _sum(rows: Iterable[_Money]) -> _Money:
    cost, audit_cost, budget = map(sum, zip(*rows, strict=True))
    return cost, audit_cost, budget


def _adds_up(own: _Money, total: _Money, column: str) -> bool:
    """Tasks are often called `sum`, so under that column every amount must agree."""
    agreeing = sum(abs(a - b) * _ROUNDING <= b for a, b in zip(own, total, strict=True))
    return agreeing >= (2 if column == "client" else 3)
