"""Read arrivals to replay, from a Standard Workload Format file or a table of jobs."""

import re
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._files.table import MAX_ROWS, read_content
from bondwork._simulation.columns import Column
from bondwork._simulation.joblog import Log, read_log, stranger
from bondwork._simulation.simulator import Arrival

MAX_SECONDS = 1e12

_SWF_FIELDS = {"arrival": 1, "cost": 3, "client": 11}
_SWF_JOB = re.compile(r"(?:[-+]?\d[\d.]*[ \t]+){11}[-+]?\d")
_SWF_LINE = re.compile(r"^[^\S\n]*+([^;\n]{1,10000})", re.MULTILINE)


class Trace(NamedTuple):
    """It has a file's usable rows by arrival, timed from the first, and counts the others."""

    arrivals: list[Arrival]
    skipped: int
    columns: dict[str, Column]
    notes: list[str]


def read_trace(
    path: Path, encoding: str | None = None, named: Mapping[str, str] | None = None
) -> Trace:
    """A row with no arrival time or no positive run time is skipped.

    `named` has the titles of the columns that the user chose for some roles.
    """
    content = read_content(path, encoding)
    if isinstance(content, str) and _is_swf(content, path):
        if named:
            raise BondworkError(
                f"{path} is in the Standard Workload Format, whose fields are fixed: drop --column"
            )
        log = _read_swf(content, path)
    else:
        log = read_log(content, str(path), named or {})
    usable = [
        job
        for job in log.jobs
        if job is not None and 0 <= job.time <= MAX_SECONDS and 0 < job.cost <= MAX_SECONDS
    ]
    if not usable:
        late = any(job and job.time > MAX_SECONDS for job in log.jobs)
        advice = ": if its arrivals are milliseconds, end their title with _ms" if late else ""
        raise BondworkError(
            f"{path} has no row with an arrival time and a positive run time{advice}"
        )
    usable.sort(key=lambda job: job.time)
    start = usable[0].time
    arrivals = [job._replace(time=job.time - start) for job in usable]
    return Trace(arrivals, len(log.jobs) - len(usable), log.columns, log.notes)


def _swf_lines(text: str) -> Iterator[str]:
    """Yield each job's line, without its comment."""
    return (line[1] for line in _SWF_LINE.finditer(text))


def _is_swf(text: str, path: Path) -> bool:
    named = path.name.lower().removesuffix(".gz").endswith(".swf")
    return named or bool(_SWF_JOB.match(next(_swf_lines(text), "")))


def _read_swf(text: str, path: Path) -> Log:
    if any(islice(_swf_lines(text), MAX_ROWS, None)):
        raise BondworkError(f"{path} has more jobs than the limit of {MAX_ROWS:,}")
    jobs: list[Arrival | None] = []
    for number, line in enumerate(_swf_lines(text)):
        fields = line.split(maxsplit=_SWF_FIELDS["client"] + 1)
        try:
            time, cost, user = (float(fields[at]) for at in _SWF_FIELDS.values())
        except (IndexError, ValueError):
            jobs.append(None)
        else:
            jobs.append(Arrival(time, cost, user if user >= 0 else stranger(number)))
    return Log(jobs, {role: Column(at, f"field {at + 1}") for role, at in _SWF_FIELDS.items()}, [])
