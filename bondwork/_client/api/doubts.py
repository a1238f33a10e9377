"""This module finds the results that a program was given and should no longer trust."""

import math
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import replace

from bondwork._base.text import counted
from bondwork._client.api.jobs import Jobs
from bondwork._client.results import Doubt, DoubtfulResults, Result
from bondwork._client.store.attempt import Attempt, State


class Doubts:
    """Each doubt is told of once."""

    def __init__(self, jobs: Jobs) -> None:
        self._jobs = jobs
        self._handed_out = array("q")
        self._told: set[int] = set()
        self.reached: dict[str, int] = {}
        """For each `map` that is not read to its end, this is the index of the last result."""

    def handing_out(self, tasks: Iterable[Attempt]) -> None:
        """The program is about to get their results, and must hear if those become doubtful."""
        self._handed_out.extend(task.number for task in tasks if not task.is_fully_audited)

    def error(self, job: str | None = None) -> DoubtfulResults | None:
        """Gather the new doubts about one job, or about all of the session's."""
        with self._jobs.reading() as store:
            tasks = store.tasks.doubtful(self._jobs.session, job)
        untold = set(self._handed_out) - self._told if tasks else set()
        tasks = [t for t in tasks if t.number in untold and t.deal.on_slash != "ignore"]
        self._told.update(task.number for task in tasks)
        if not (doubts := [doubt for task in tasks for doubt in self._doubts(task)]):
            return None
        redone = sum(doubt.redone is not None for doubt in doubts)
        has_lapsed = all(doubt.result.receipt.outcome == "lapsed" for doubt in doubts)
        cause = "no verdict came" if has_lapsed else "a server was caught with a wrong result"
        return DoubtfulResults(
            f"{cause}, so {counted(len(doubts), 'result')} that"
            f" you were given cannot be trusted ({redone:,} came out otherwise when redone):"
            " see this error's `doubts`",
            doubts,
        )

    def _doubts(self, task: Attempt) -> Iterator[Doubt]:
        with self._jobs.reading() as store:
            parts = store.tasks.latest_for(task)
        again: dict[int, object] = {}
        reached = self.reached.get(task.job, math.inf)
        for latest in parts:
            if latest.state == State.DONE and not latest.doubtful:
                again.update(zip(latest.places, self._jobs.outcomes(latest), strict=True))
                self.handing_out([latest])
        self._jobs.collected([latest for latest in parts if latest.places[-1] <= reached])
        for index, given in zip(task.places, self._jobs.outcomes(task), strict=True):
            redone = again.get(index)
            if not isinstance(given, Result) or not given.doubtful or index > reached:
                continue
            if not isinstance(redone, Result):
                yield Doubt(index, given, None)
            elif replace(redone, receipt=given.receipt, doubtful=True) != given:
                yield Doubt(index, given, redone)
