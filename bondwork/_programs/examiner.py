"""An examiner judges a program's free trials: it refuses a hopeless job, and gathers findings."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from hashlib import sha256
from typing import NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._base.text import printable
from bondwork._programs import advice
from bondwork._programs.findings import Findings
from bondwork._programs.fuel import TRIAL_FUEL, Arrivals
from bondwork._programs.native_check import NativeCheck, Observed
from bondwork._programs.outputs import error_of, printed_by
from bondwork._python.guest import codec, ending
from bondwork._python.packages import choice
from bondwork._python.returned import Expected
from bondwork._python.runtimes.catalogue import PYTHON_312, Runtime
from bondwork._work import spec
from bondwork._work.spec import Limits, Run

Trial = Callable[[bytes, Limits], Run]

_MISSING = re.compile(r"ModuleNotFoundError: No module named '([\w.]+)'")
_NO_ZONES = "ZoneInfoNotFoundError"
_UNFIT = "TypeError: the function's value cannot come back"
# A trial that ends like this says nothing of the fuel, and paying for the same would be a waste.
_HOPELESS = (spec.OUT_OF_FUEL, spec.OUT_OF_MEMORY, spec.OUTPUT_TOO_LARGE, spec.INVALID_MODULE)
_SHOWN_LOG = 500


class _Tried(NamedTuple):
    traceback: str | None
    observed: Observed


@dataclass(eq=False)
class Examiner:
    title: str
    runtime: Runtime | None = None
    expected: Expected | None = None
    """Only a function has this."""
    native: NativeCheck | None = None
    warns_of_errors: bool = True
    """A pool raises a task's exception, and so needs no warning of it."""
    is_auto: bool = False
    """A task that runs out of fuel gets more, so a trial that does is no failure."""
    _too_long: set[bytes] = field(default_factory=set)
    _tried: dict[bytes, _Tried] = field(default_factory=dict)
    _arrivals: Arrivals = field(default_factory=Arrivals)
    _said: set[str] = field(default_factory=set)
    _has_differed: bool = False

    def judge(self, data: bytes, run: Run, limits: Limits, trial: Trial) -> None:
        """Judge a trial that is to give the job its fuel."""
        traceback = error_of(run.output)
        if run.output.status in _HOPELESS:
            raise BondworkError(self._failure(data, run, limits, trial))
        if self.runtime and traceback:
            last = traceback.rpartition("\n")[2]
            if missing := _MISSING.match(last):
                raise choice.lacking(self.title, missing[1], self.runtime)
            if _NO_ZONES in last and self.runtime is PYTHON_312:
                raise choice.lacking(self.title, "tzdata", self.runtime)
        self._note(data, run, limits, trial)

    def note_too_long(self, data: bytes) -> None:
        """Remember an input that needs more fuel than an examination has."""
        self._too_long.add(sha256(data).digest())

    def examine(
        self,
        sample: Sequence[bytes],
        count: int,
        repeated: Callable[[], bytes | None],
        limits: Limits,
        trial: Trial,
    ) -> Findings:
        """Gather the findings on a job of `count` tasks. `repeated` finds an input that two have.

        A function's inputs that no trial has had yet share the fuel of one.
        """
        tried: dict[bytes, _Tried] = {}
        left = TRIAL_FUEL if self.expected else 0
        for data in sample:
            if (key := sha256(data).digest()) in self._too_long:
                left = 0
            if key not in self._tried and left > 0:
                run = trial(data, replace(limits, fuel=min(left, limits.fuel)))
                has_more = self.is_auto or left < limits.fuel
                is_cut_short = run.output.status == spec.OUT_OF_FUEL and has_more
                if run.output.status in _HOPELESS and not is_cut_short:
                    _warn_of_failure(self._failure(data, run, limits, trial))
                self._note(data, run, limits, trial)
                left = 0 if run.output.status in _HOPELESS else left - run.fuel
            if key in self._tried:
                tried[data] = self._tried[key]
        observed = {data: each.observed for data, each in tried.items()}
        return Findings(
            len(tried),
            [each.traceback for each in tried.values() if each.traceback],
            [each.difference for each in observed.values() if each.difference],
            self.native.cautions(observed, count, repeated) if self.native else [],
        )

    def examine_next(self, data: bytes, limits: Limits, trial: Trial) -> Findings:
        """Do so for one of many tasks that come one at a time, and leave out what was said."""
        is_tried = self._arrivals.is_worth_trying(len(data))
        self._arrivals.note(len(data), is_tried)
        twice = data if self.native and self.native.is_first_repeat(data) else None
        found = self.examine([data] * is_tried, self._arrivals.count, lambda: twice, limits, trial)
        cautions = [caution for caution in found.cautions if caution not in self._said]
        found = replace(found, cautions=cautions, has_differed_before=self._has_differed)
        self._said.update(cautions)
        self._has_differed |= bool(found.differences)
        return found

    def _note(self, data: bytes, run: Run, limits: Limits, trial: Trial) -> None:
        kind, _, content = ending.unpack(run.output.data)
        if traceback := self.runtime and error_of(run.output):
            if (last := traceback.rpartition("\n")[2]).startswith(_UNFIT):
                raise BondworkError(f"a trial of {self.title} raised {last[:400]}")
            failure = f"{self.title} raised {last[:200]} when it was tried here"
            if self.warns_of_errors:
                _warn_of_failure(failure + self._sequel(data, run, limits, trial))
        elif self.expected and kind == ending.VALUE:
            try:
                self.expected.value(content)
            except codec.Unfit as error:
                reason = f"the value of {self.title} cannot come back: {printable(str(error))}"
                raise BondworkError(reason) from None
        observed = self.native.observe(data, run) if self.native else Observed()
        self._tried[sha256(data).digest()] = _Tried(traceback or None, observed)

    def _failure(self, data: bytes, run: Run, limits: Limits, trial: Trial) -> str:
        ended = f"{run.output.status}: {printable(run.detail)}"
        return f"a trial of {self.title} ended with {ended}{self._sequel(data, run, limits, trial)}"

    def _sequel(self, data: bytes, run: Run, limits: Limits, trial: Trial) -> str:
        """Say which limit would have served, and how the log ends."""
        remedy = advice.for_limit(run.output, limits, lambda other: trial(data, other))
        log = printed_by(run).strip()[-_SHOWN_LOG:]
        return f". {remedy}" * bool(remedy) + f". Its log ends with {log!r}" * bool(log)


def _warn_of_failure(failure: str) -> None:
    warn(f"{failure}: going on, though a task that fails is paid for too")
