"""A summary says what a job cost, and how far its outputs can be trusted."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from bondwork._base.text import counted
from bondwork._client.planning import assurance
from bondwork._client.results import Receipt
from bondwork._client.store.attempt import Attempt, State
from bondwork._protocol.bundles import CONFIDENCE
from bondwork._work.reference import show_fuel


@dataclass(frozen=True, kw_only=True)
class Summary:
    """An item of a bundle counts as a task. Money is in the asset's smallest unit."""

    tasks: int
    outputs: int
    """This many tasks have ended with an output."""
    failed: int = 0
    """This many have ended with no output, or with that of a program that failed."""
    spent: int
    """This went on wages and audit fees, for every try."""
    audited: int
    """The auditor ran this many tasks."""
    slashed: int
    """This many verdicts went against a server."""
    deposits: int
    """Those verdicts took this from servers for the client."""
    doubtful: int
    """This many unchecked outputs come from a caught server, or from a lapsed bundle."""
    bound: float | None
    """At most this share of the outputs is wrong. It is None if the audits support no bound."""
    confidence: float | None
    """The bound holds with this probability."""
    fuel: int = 0
    """Metered bundles used this fuel, in every try. Other tasks have no bill, and add none."""
    _show: Callable[[int], str] = field(default=str, repr=False, compare=False)

    def __str__(self) -> str:
        taken = f", which brought in {self._show(self.deposits)}" if self.deposits else ""
        failed = f"{counted(self.failed, 'task')} failed. " if self.failed else ""
        used = f" The bills are for {show_fuel(self.fuel, '{:,} fuel')}." if self.fuel else ""
        return (
            f"Paid {self._show(self.spent)} for {counted(self.outputs, 'output')}:"
            f" {self.audited:,} audited, {self.slashed:,} slashed{taken},"
            f" {self.doubtful:,} doubtful. {failed}{self._assurance()}{used}"
        )

    def _assurance(self) -> str:
        if self.bound is None:
            text = "The audits support no bound on how many outputs are wrong"
            is_usual = self.outputs and not self.slashed and not self.doubtful
            return text + (", since few are drawn: --tolerance buys one." if is_usual else ".")
        if self.confidence == 1:
            return "Every output was audited."
        step = 10.0 ** (math.floor(math.log10(self.bound)) - 1) if self.bound else 0
        share = step and (math.floor(round(self.bound / step, 6)) + 1) * step
        claim = f"under {100 * share:.10g}% of outputs are" if share else "no output is"
        return f"With {CONFIDENCE:.0%} confidence, {claim} wrong."


def as_json(summary: Summary) -> dict[str, object]:
    return {name: value for name, value in vars(summary).items() if not name.startswith("_")}


def summarise(
    tries: Iterable[Attempt],
    show: Callable[[int], str],
    failed_in: Callable[[Attempt], int] = lambda _: 0,
) -> Summary:
    """`tries` are all the rows of one or more jobs, each job's by position and then by age.

    `failed_in` counts the failed programs among the outputs of a task that is done.
    """
    total, evidence = Counter[str](), _Evidence()
    for task in tries:
        total["tasks"] += task.size * (task.state != State.REPLACED)
        total["failed"] += task.size * (task.state == State.FAILED)
        if (receipt := task.ending) is None:
            continue
        total["spent"] += receipt.wage + receipt.audit_fee
        total["audited"] += max(task.audit_size, len(task.audited_items)) * receipt.audited
        total["fuel"] += billed.fuel if (billed := task.billed) else 0
        total["slashed"] += receipt.outcome == "slashed"
        total["deposits"] += receipt.slashed
        evidence.add(task, receipt)
        if task.state == State.DONE:
            total["outputs"] += task.size
            if task.doubtful:
                total["doubtful"] += len(set(task.own_items) - task.audited_items)
            total["failed"] += failed_in(task)
    bound = confidence = None
    if total["outputs"] and total["audited"] and not total["doubtful"]:
        if not evidence.unchecked:
            bound, confidence = 0.0, 1.0
        elif (wrong := evidence.most_wrong()) is not None and wrong < total["outputs"]:
            bound, confidence = wrong / total["outputs"], CONFIDENCE
    names = ("tasks", "outputs", "spent", "audited", "slashed", "deposits", "doubtful", "fuel")
    counts = {name: total[name] for name in (*names, "failed")}
    return Summary(**counts, bound=bound, confidence=confidence, _show=show)


class _PlainCheck(NamedTuple):
    server: str | None
    chance: float
    is_audited: bool
    is_sampled: bool


class _Evidence:
    """This gathers how likely each output was to be checked."""

    def __init__(self) -> None:
        self.unchecked = 0
        self._bundles: list[tuple[int, int]] = []
        self._pools: dict[tuple[str, int], list[_PlainCheck]] = {}
        """They are kept by job and by the times redone, since each redoing draws a new sample."""
        self._redone = Counter[tuple[str, int]]()
        self._doubted_servers: set[tuple[str, str | None]] = set()
        self._incomplete: set[tuple[str, int]] = set()
        """In these pools a sampled task got no verdict. Such tasks may be just the wrong ones."""
        self._auditor_was_silent = False

    def add(self, task: Attempt, receipt: Receipt) -> None:
        pool = task.job, self._redone[task.job, task.position]
        if receipt.outcome in ("void", "lapsed"):
            self._auditor_was_silent = True
            if task.sample and not task.items:
                self._incomplete.add(pool)
        if task.doubtful or (task.state == State.REPLACED and task.output):
            self._redone[task.job, task.position] += 1
        if task.doubtful:
            self._doubted_servers.add((task.job, task.server))
        if task.state != State.DONE:
            return
        checked = task.audit_size * receipt.audited
        self.unchecked += min(task.size, task.pool_size - checked)
        if task.items:
            self._bundles.append((task.pool_size, checked))
        elif receipt.outcome != "slashed":
            missed = (1 - receipt.audit_probability) * (1 - task.deal.challenged_share(False))
            check = _PlainCheck(task.server, 1 - missed, receipt.audited, bool(task.sample))
            self._pools.setdefault(pool, []).append(check)

    def most_wrong(self) -> int | None:
        """This gives None if the audits leave open that all unchecked outputs are wrong."""
        pools = [assurance.risks(count, sample) for count, sample in self._bundles]
        has_sample = any(sample for _, sample in self._bundles)
        for (job, redone), pool in self._pools.items():
            # A caught server's work that is left was audited, unless it was forgiven since.
            fair = [check for check in pool if (job, check.server) not in self._doubted_servers]
            unfair = [check for check in pool if (job, check.server) in self._doubted_servers]
            pools.append(assurance.risks(sum(not check.is_audited for check in unfair), 0))
            sampled = sum(check.is_sampled and check.is_audited for check in fair)
            sample = 0 if (job, redone) in self._incomplete else sampled
            # A draw that the auditor may not have answered is no check.
            chances = [] if self._auditor_was_silent else [check.chance for check in fair]
            pools.append(assurance.risks(len(fair), sample, chances))
            has_sample |= sample > 0
        wrong = assurance.most_wrong(pools)
        if wrong is not None and wrong < self.unchecked:
            return wrong
        # A small job's sample leaves so few out that their number is the bound it was to buy.
        return self.unchecked if has_sample else None
