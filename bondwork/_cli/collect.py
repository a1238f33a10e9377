"""This module waits for the jobs of `bondwork submit`, writes their outputs, and reports."""

import os
import sys
from collections.abc import Callable, Iterator
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._base.progress import ProgressBar
from bondwork._base.text import counted, printable, table
from bondwork._cli.job_lines import Job, prepare_output
from bondwork._cli.options import print_json
from bondwork._client.api import notices, summary
from bondwork._client.api.session import Session
from bondwork._client.api.unpacking import Outcome, has_failed
from bondwork._client.results import Receipt, Result, TaskFailed
from bondwork._client.store.attempt import FINISHED, Attempt, State
from bondwork._programs.output_files import remove_output, write_log, write_output
from bondwork._programs.outputs import error_of, succeeded
from bondwork._work.spec import Output, carries_data

_FAILED = "failed"
_LONG_WAIT_SECONDS = 5.0
_REPEAT_SECONDS = 60.0
_SHOW_SECONDS = 0.2
_MOST_ROWS = 100
_MOST_WARNINGS = 10


class _Report(NamedTuple):
    output: Path
    status: str
    error: str | None
    receipt: Receipt | None
    doubtful: bool = False

    def as_json(self) -> dict[str, Any]:
        receipt = self.receipt and vars(self.receipt)
        return self._asdict() | {"output": str(self.output), "receipt": receipt}


def watch(session: Session, jobs: list[str], is_done: Callable[[], bool]) -> None:
    """Show progress until `is_done`. A wait that lasts says for what, and until when."""
    last, say_at, done = "", 0.0, False
    with ProgressBar() as bar:
        while not done:
            done = session.wait_for(is_done, _SHOW_SECONDS if last else 0)
            counts, now = session.jobs.counts(jobs), clock.monotonic()
            with session.jobs.reading() as store:
                wait, computed = store.waits_for()
            text, finished = notices.progress(counts), notices.finished(counts)
            if computed := min(computed, counts[State.DELIVERED]):
                text += f", {computed} more computed"
            if text != last:
                last, say_at = text, now + _LONG_WAIT_SECONDS
            elif wait and now > say_at:
                say_at = now + _REPEAT_SECONDS
                warn(f"waiting for {wait}")
            bar.show(text, finished + computed, counts.total())


def collect(session: Session, jobs: list[str], folder: Path, as_json: bool) -> int:
    """The exit status is 1 if any task has no output, a doubtful one, or a failed program."""
    writer = _Writer(session, folder)
    if jobs:
        watch(session, jobs, writer.write_ready)
    tries = list(session.jobs.every_try(jobs))
    tasks = [task for task in tries if task.state != State.REPLACED]
    order = {job: number for number, job in enumerate(jobs)}
    placed = (
        ((order[task.job], place), report)
        for task in tasks
        for place, report in zip(task.places, writer.reports(task), strict=True)
    )
    reports = [report for _, report in sorted(placed, key=itemgetter(0))]
    totals = session.jobs.summary(jobs)
    if as_json:
        replaced = (task.ending for task in tries if task.state == State.REPLACED)
        print_json(
            jobs=jobs,
            tasks=[report.as_json() for report in reports],
            replaced=[vars(receipt) for receipt in replaced if receipt],
            summary=summary.as_json(totals),
        )
    elif reports:
        _print_table(session, reports)
        print(printable(str(totals)))
    else:
        print("No job is left to finish")
    _warn(reports)
    lacking = sum(task.size for task in tasks if task.output is None)
    if 0 < lacking < len(reports) and not writer.unwritten:
        warn(f"{counted(lacking, 'task')} got no output: the same command buys only what failed")
    # Until the whole report is out, the same command must resume the jobs and not buy them again.
    sys.stdout.flush()
    session.jobs.collected([task for task in tasks if task.number not in writer.unwritten])
    minded = any(task.doubtful and task.deal.on_slash != "ignore" for task in tasks)
    return int(minded or any(report.error for report in reports))


def rewrite_sound_outputs(session: Session, job: Job) -> set[str]:
    """If an ended job partly failed, write what it did give, and name those outputs.

    The files cannot be taken as they are, since another job may have written them meanwhile.
    """
    jobs = session.jobs
    with jobs.reading() as store:
        failed = {
            name
            for task in store.tasks.of_job(job.id, *FINISHED)
            for name, outcome in zip(store.tasks.names(task), jobs.outcomes(task), strict=True)
            if not _is_sound(task, outcome)
        }
        runs = store.jobs.runs_of(job.id) if failed else []
        tasks = [task for run in runs for task in store.tasks.of_job(run, State.DONE)]
    if tasks:
        job.prepare_outputs()
    writer = _Writer(
        session, Path(), lambda task, name, outcome: name not in failed and _is_sound(task, outcome)
    )
    return {
        str(report.output)
        for task in sorted(tasks, key=lambda task: task.number)
        for report in writer.reports(task)
        if not report.error
    }


def _is_sound(task: Attempt, outcome: Outcome) -> bool:
    is_doubted = isinstance(outcome, Result) and outcome.doubtful
    return not has_failed(outcome) and (not is_doubted or task.deal.on_slash == "ignore")


class _Writer:
    def __init__(
        self,
        session: Session,
        folder: Path,
        is_wanted: Callable[[Attempt, str, Outcome], bool] = lambda *_: True,
    ) -> None:
        self._jobs, self._folder, self._is_wanted = session.jobs, folder, is_wanted
        self._turn = 0
        self._reports: dict[int, list[_Report]] = {}
        self.unwritten: set[int] = set()

    def write_ready(self) -> bool:
        """Say whether the jobs have ended."""
        has_ended = not self._jobs.is_waiting()
        while page := self._jobs.finished_after(self._turn):
            self._turn = page[-1].finished or self._turn
            for task in page:
                self._reports[task.number] = list(self._write(task))
        return has_ended

    def reports(self, task: Attempt) -> Iterator[_Report]:
        known = None if task.number in self.unwritten else self._reports.get(task.number)
        found = known or self._write(task)
        for report in found:
            is_audited = report.receipt and report.receipt.audited
            yield report._replace(doubtful=bool(task.doubtful) and not is_audited)

    def _write(self, task: Attempt) -> Iterator[_Report]:
        with self._jobs.reading() as store:
            names = store.tasks.names(task)
            earlier = store.tasks.doubted_before(task) if task.tries > 1 else []
            # Only a program of version 2 makes files, and only its folder for them was checked.
            may_have_files = store.works.version(task.work) > 1
        self.unwritten.discard(task.number)
        before = [dict(zip(t.places, self._jobs.outcomes(t), strict=True)) for t in earlier]
        for name, place, outcome in zip(names, task.places, self._jobs.outcomes(task), strict=True):
            if not self._is_wanted(task, name, outcome):
                continue
            doubted = [outcomes[place] for outcomes in before]
            # A task's name is a whole path, except in a job that a program started.
            path = self._folder / name
            if isinstance(outcome, TaskFailed):
                yield _Report(path, _FAILED, str(outcome), outcome.receipt)
                continue
            output, error = Output(outcome.status, outcome.output, outcome.files), None
            if output.files and not may_have_files:
                error = "its output has files, which this program cannot make"
                yield _Report(path, _FAILED, error, outcome.receipt)
                continue
            try:
                _put(path, output, doubted, may_have_files)
                write_log(path, outcome.log)
            except (BondworkError, OSError) as failure:
                # The other tasks must still be revealed. This one is tried again at the end.
                self.unwritten.add(task.number)
                yield _Report(path, _FAILED, f"{failure}: mend that, then resume", outcome.receipt)
                continue
            if not succeeded(output, task.deal.ok_exit):
                raised = (error_of(output) or "").rpartition("\n")[2]
                error = f"the program ended with {output.status}{raised and ': '}{raised}"
            yield _Report(path, output.status, error, outcome.receipt)


def _put(path: Path, output: Output, doubted: list[Outcome], may_have_files: bool) -> None:
    # This run or an earlier one may have written one of those, and its files.
    for earlier in doubted:
        if isinstance(earlier, Result):
            files = earlier.files if may_have_files else {}
            remove_output(path, Output(earlier.status, earlier.output, files))
    if carries_data(output.status):
        prepare_output(path)
        write_output(path, output, may_have_files)


def _print_table(session: Session, reports: list[_Report]) -> None:
    show = session.escrow.asset.brief
    if len(reports) > _MOST_ROWS:
        reports = [report for report in reports if report.error or report.doubtful]
    rows = [
        (
            os.path.relpath(output),
            f"{status}, DOUBTFUL" if doubtful else status,
            show(receipt.wage if receipt else 0),
            f"{receipt.audit_probability if receipt else 0:.4%}",
            receipt.outcome if receipt else "not submitted",
        )
        for output, status, _, receipt, doubtful in reports
    ]
    if rows:
        print(table(("output", "status", "wage", "audit chance", "outcome"), rows, "<<>><"))
        print()


def _warn(reports: list[_Report]) -> None:
    failed = [report for report in reports if report.error]
    for report in failed[:_MOST_WARNINGS]:
        warn(f"{os.path.relpath(report.output)}: {report.error}")
    if any(report.status != _FAILED for report in failed):
        warn("`bondwork trial PROGRAM INPUT` shows why a program fails, and costs nothing")
    if doubtful := [os.path.relpath(report.output) for report in reports if report.doubtful]:
        more = " and others" * (len(doubtful) > _MOST_WARNINGS)
        warn(
            f"do not trust {counted(len(doubtful), 'doubtful output')} from a server that was"
            f" caught with a wrong one, or a bundle with no verdict:"
            f" {', '.join(doubtful[:_MOST_WARNINGS])}{more}"
        )
