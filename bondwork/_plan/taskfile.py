import re
from pathlib import Path
from typing import NamedTuple

from allocator import Task
from bondwork._base.errors import BondworkError
from bondwork._files.numbers import quoted
from bondwork._files.records import parse_records
from bondwork._files.table import Row, Table, parse_table, read_content
from bondwork._plan.money import Amount, Scale, checked
from bondwork._plan.totals import first_total

MAX_ROWS = 250_000

_MONEY = ("cost", "audit_cost", "budget")
_COLUMNS = ("client", "task", *_MONEY)


class Request(NamedTuple):
    """It holds tasks and a fund as integers, with the scale that made them so."""

    tasks: list[Task]
    fund: int
    scale: Scale


def read_request(path: Path, encoding: str | None, fund: Amount) -> Request:
    """Read the tasks, and count them and the fund in one unit."""
    table = _read(path, encoding)
    if not table.rows:
        raise BondworkError(f"{path} has no tasks")
    names = _names(table)
    written = [[_amount(table, row, column) for column in _MONEY] for row in table.rows]
    scale = Scale.choose(
        [fund, *(amount for amounts in written for amount in amounts)],
        least_cost=min(amount.number for amounts in written for amount in amounts[:2]),
    )

    def count(row: Row, column: str, amount: Amount) -> int:
        try:
            return scale.count(amount)
        except BondworkError as error:
            raise table.error(row, column, f"{quoted(row.cells[column])} {error}") from None

    tasks = [
        Task(task, client, *(count(row, *cell) for cell in zip(_MONEY, amounts, strict=True)))
        for row, (client, task), amounts in zip(table.rows, names, written, strict=True)
    ]
    if total := first_total(tasks):
        index, column = total
        reason = "this is a row of totals: delete it, or rename it if it is a task"
        raise table.error(table.rows[index], column, reason)
    try:
        return Request(tasks, scale.count(fund), scale)
    except BondworkError as error:
        raise BondworkError(f"--deposit {error}") from None


def _read(path: Path, encoding: str | None) -> Table:
    content, source = read_content(path, encoding), str(path)
    if isinstance(content, str) and _is_json(content, path.name.lower().removesuffix(".gz")):
        return parse_records(content, source, "tasks", _COLUMNS, numeric=_MONEY, max_rows=MAX_ROWS)
    return parse_table(content, source, _COLUMNS, numeric=_MONEY, max_rows=MAX_ROWS)


def _is_json(text: str, name: str) -> bool:
    if name.endswith((".json", ".csv", ".tsv")):
        return name.endswith(".json")
    return bool(re.match(r"\s*[\[{]", text))


def _names(table: Table) -> list[tuple[str, str]]:
    seen: dict[tuple[str, str], int] = {}
    for row in table.rows:
        client, task = table.text(row, "client"), table.text(row, "task")
        if (first := seen.setdefault((client, task), row.number)) != row.number:
            reason = f"{quoted(client)} already has {quoted(task)} in {table.row_word} {first}"
            raise table.error(row, "task", reason)
    return list(seen)


def _amount(table: Table, row: Row, column: str) -> Amount:
    number, unit = table.quantity(row, column)
    try:
        # A client may put its whole budget on one row.
        return checked(number, unit, zero=column == "budget")
    except BondworkError as error:
        raise table.error(row, column, str(error)) from None
