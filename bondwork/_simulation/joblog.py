"""Read the jobs in a table with a header: CSV, a workbook, or the output of Slurm's `sacct`."""

import re
from collections.abc import Hashable, Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._files.numbers import quoted
from bondwork._files.table import Row, Table, find_header, table_under
from bondwork._simulation.columns import Column, choose, lacking
from bondwork._simulation.simulator import Arrival

_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d")
_OTHER_DATE = re.compile(r"\d/\d|\d\.\d+\.\d+ +\d+:|[A-Za-z]{3}(?<!day)(?<!ays)[ -]\d")
# Slurm writes days as `2-03:00:00`, and Python as `2 days, 3:00:00`.
_CLOCK = re.compile(
    r"(?:(\d{1,6})(?:-| days?,? ))?(\d{1,9}):([0-5]\d):([0-5]\d(?:[.,]\d{1,9})?)", re.ASCII
)
_MINUTES = re.compile(r"([0-5]?\d):([0-5]\d(\.\d{1,9})?)", re.ASCII)
_SLURM_IDS = ("jobid", "jobidraw")
_SLURM_TIMES = ("submit", "elapsed", "elapsedraw")
_JOB_ID = ""
"""This names the cell with Slurm's job id. No column that is chosen has an empty title."""


class Log(NamedTuple):
    """It has each job in the file's order (`None` if it has no times), and how it was read."""

    jobs: list[Arrival | None]
    columns: dict[str, Column]
    notes: list[str]


def stranger(number: int) -> Hashable:
    """Make up a client for a task whose own is unknown: it may share a lot with nobody."""
    return ("unknown", number)


def read_log(content: str | bytes, source: str, named: Mapping[str, str]) -> Log:
    """`named` has the titles that the user gave for some roles."""
    header = find_header(content, source, lambda titles: len(lacking(titles, named)))
    if header is None:
        raise BondworkError(f"{source} is empty: it needs the columns arrival, cost")
    columns, notes = choose(header.titles, named, f"{header.source}, row {header.number}")
    job_ids = _slurm_id_column(header.titles)

    # Cells go under the file's own titles, so that an error names the column as the user knows it.
    positions = {column.title: column.position for column in columns.values()}
    if job_ids is not None:
        positions[_JOB_ID] = job_ids
    arrival, cost, client = columns["arrival"], columns["cost"], columns.get("client")
    table = table_under(header, positions, numeric=(arrival.title, cost.title))
    rows = table.rows
    if job_ids is not None:
        rows = _without_steps(rows, client)
        if steps := len(table.rows) - len(rows):
            notes.append(f"Job steps passed over, since their jobs include them: {steps:,}.")

    times = _Times(table, slurm=job_ids is not None)
    jobs: list[Arrival | None] = []
    for row in rows:
        # A cell without a digit, such as "" or "n/a", is a gap in the log. One that has digits and
        # still cannot be read is refused: skipping it would hide a misread file.
        if all(re.search(r"\d", row.cells[column.title]) for column in (arrival, cost)):
            name = (row.cells[client.title] or stranger(row.number)) if client else "everyone"
            jobs.append(Arrival(times.moment(row, arrival), times.span(row, cost), name))
        else:
            jobs.append(None)
    return Log(jobs, columns, notes)


def _slurm_id_column(titles: Sequence[str]) -> int | None:
    names = [title.replace(" ", "").lower() for title in titles]
    if not any(name in names for name in _SLURM_TIMES):
        return None
    return next((names.index(name) for name in _SLURM_IDS if name in names), None)


def _without_steps(rows: list[Row], client: Column | None) -> list[Row]:
    """Slurm lists the steps of job `17` after it, as `17.batch`, `17.0` and so on."""
    ids = {row.cells[_JOB_ID] for row in rows}

    def is_step(row: Row) -> bool:
        job, _, step = row.cells[_JOB_ID].partition(".")
        if step:
            return job in ids or not step.isdigit()
        # A narrow column cuts the id short, but a step has no user either.
        return job.endswith("+") and client is not None and not row.cells[client.title]

    return [row for row in rows if not is_step(row)]


class _Times:
    """It reads a table's cells as seconds."""

    def __init__(self, table: Table, slurm: bool) -> None:
        self._table, self._slurm = table, slurm
        self._dated: bool | None = None
        self._last_clock = 0.0

    def moment(self, row: Row, column: Column) -> float:
        """Read a date, or a time since any fixed start. The first row decides which for all."""
        text = row.cells[column.title]
        if self._dated is None:
            self._dated = bool(_DATE.match(text))
        if self._dated:
            try:
                moment = datetime.fromisoformat(text.replace("/", "-").removesuffix(" UTC"))
            except ValueError:
                reason = "is not a date such as 2025-01-31 14:05:00"
                raise self._table.error(row, column.title, reason) from None
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if _OTHER_DATE.search(text):
            reason = "is not a number, or a date with the year first such as 2025-01-31 14:05:00"
            raise self._table.error(row, column.title, f"{quoted(text)} {reason}")
        seconds = self.span(row, column)
        if ":" in text:
            if seconds < self._last_clock:
                reason = "is before the row above, or on a later day: sort the rows, or give dates"
                raise self._table.error(row, column.title, f"{quoted(text)} {reason}")
            self._last_clock = seconds
        return seconds

    def span(self, row: Row, column: Column) -> float:
        """Read `h:mm:ss`, or a number in the column's unit."""
        text = row.cells[column.title]
        if ":" not in text:
            return float(self._table.number(row, column.title)) * column.seconds
        if clock := _CLOCK.fullmatch(text):
            days, hours, minutes = (int(part or 0) for part in clock.groups()[:3])
            return ((days * 24 + hours) * 60 + minutes) * 60 + float(clock[4].replace(",", "."))
        if not (short := _MINUTES.fullmatch(text)):
            raise self._table.error(row, column.title, f"{quoted(text)} is not seconds or h:mm:ss")
        # Only seconds have a fraction, and Slurm leaves out hours but never seconds.
        if not (short[3] or self._slurm):
            reason = "could be hours and minutes, or minutes and seconds: write it as h:mm:ss"
            raise self._table.error(row, column.title, f"{quoted(text)} {reason}")
        return int(short[1]) * 60 + float(short[2])
