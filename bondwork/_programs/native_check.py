"""The native check runs a function on this machine too, and compares that with its trials.

A function that draws unseeded random numbers has no one answer to compare. It is told from others
by running it again: it is random if it may have drawn, and then ends in another way.

A difference that two runs at home could show too, as in a timing or in the order of a set, is only
a doubt: the user hears of it, but it is no reason to stop a job.
"""

import inspect
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from bondwork._base import clock
from bondwork._programs import findings
from bondwork._programs.outputs import error_of
from bondwork._python.guest import codec, ending
from bondwork._python.native import child
from bondwork._python.native.child import Call, NativeRun
from bondwork._python.native.comparing import Mismatch, mismatches
from bondwork._python.native.watching import Thing, Use
from bondwork._python.returned import Expected
from bondwork._python.runtimes.catalogue import Runtime
from bondwork._work.blobs import BlobFolder
from bondwork._work.spec import Run

_LEAST_SECONDS, _MOST_SECONDS, _REPEAT_SECONDS = 5.0, 30.0, 3.0
_SLOW_FUEL_PER_SECOND = 5 * 10**9
_MOST_REPEATS = 12
_MOST_INPUTS, _MOST_MISMATCHES = 200_000, 1000
_SECRET = re.compile("KEY|SECRET|TOKEN|PASS|CREDENTIAL", re.IGNORECASE)
_SETS_SEED = re.compile(r"^[ \t]*((\w+\.)?random\.)?seed\((?!None|\))", re.MULTILINE)


class Observed(NamedTuple):
    """This is what running one input natively has shown."""

    difference: str = ""
    has_doubt: bool = False
    uses: tuple[Use, ...] = ()
    has_drawn_from_module: bool = False
    has_drawn_from_sent: bool = False


class NativeCheck:
    def __init__(
        self, title: str, call: Call, expected: Expected, runtime: Runtime, blobs: BlobFolder
    ) -> None:
        self.call = call
        self._title, self._expected, self._runtime, self._blobs = title, expected, runtime, blobs
        self._seconds = _LEAST_SECONDS
        self._is_late = self._may_draw = False
        self._doubt = ""
        self._answers: dict[tuple[int, bool], bool] = {}
        self._arrived: set[int] | None = set()

    def observe(self, data: bytes, trial: Run) -> Observed:
        """After one input has run out of time, no other is run."""
        if self._is_late:
            return Observed()
        self._seconds = min(_LEAST_SECONDS + trial.fuel / _SLOW_FUEL_PER_SECOND, _MOST_SECONDS)
        native = self._run(data)
        difference, is_doubt = self._difference(data, native, trial)
        if is_doubt:  # Only the first is kept, so that a loop of tasks hears of one.
            self._doubt, difference = self._doubt or difference, ""
        # A library may do without these, so they matter only if the trial has failed.
        lacking = (Thing.PROCESS, Thing.THREAD) if error_of(trial.output) else ()
        uses = [use for use in native.uses if use.is_sure or use.thing in lacking]
        self._may_draw |= native.may_draw
        drawn = native.has_drawn_from_module, native.has_drawn_from_sent
        return Observed(difference, is_doubt, tuple(uses), *drawn)

    def cautions(
        self, tried: dict[bytes, Observed], count: int, repeated: Callable[[], bytes | None]
    ) -> list[str]:
        """`count` is the number of tasks, and `repeated` finds an input that two of them have."""
        title, seen = self._title, tried.items()
        found = findings.of_uses(title, (use for it in tried.values() for use in it.uses))
        from_sent = [data for data, it in seen if it.has_drawn_from_sent and count > 1]
        if from_sent and self._varies(from_sent[0], shift=True):
            found.append(findings.of_sent_generator(title))
        if self._may_draw and (twice := repeated()) is not None and self._varies(twice):
            found.append(findings.of_equal_inputs(title))
        from_module = [data for data, it in seen if it.has_drawn_from_module]
        if from_module and _is_seeded_at_home(self.call.function) and self._varies(from_module[0]):
            found.append(findings.of_seed_at_home(title))
        if any(it.has_doubt for it in tried.values()):
            found.append(self._doubt)
        return found

    def is_first_repeat(self, data: bytes) -> bool:
        """Note one of the inputs that come one at a time, until one comes twice."""
        if self._arrived is None:
            return False
        if hash(data) in self._arrived:
            self._arrived = None
        elif len(self._arrived) < _MOST_INPUTS:
            self._arrived.add(hash(data))
        return self._arrived is None

    def _run(self, data: bytes, shift: bool = False) -> NativeRun:
        native = child.run(self.call, data, self._blobs, self._seconds, shift)
        self._is_late |= native.is_late
        return native

    def _varies(self, data: bytes, shift: bool = False) -> bool:
        """Say whether its ending is left to chance. One that cannot be run again is taken to be."""
        if (key := (hash(data), shift)) not in self._answers:
            runs = self._repeats(data, shift)
            first = next(runs, NativeRun())
            self._answers[key] = not first.has_ended or not all(
                self._agree(first, it) for it in runs
            )
        return self._answers[key]

    def _repeats(self, data: bytes, shift: bool) -> Iterator[NativeRun]:
        """Two runs of a coin's toss may agree, so there are more while they cost little."""
        end = clock.monotonic() + _REPEAT_SECONDS
        for number in range(_MOST_REPEATS):
            if self._is_late:
                return
            yield (native := self._run(data, shift))
            if number and (clock.monotonic() > end or not (native.may_draw or shift)):
                return

    def _agree(self, one: NativeRun, other: NativeRun) -> bool:
        if one.value is None or other.value is None:
            return one.error == other.error and one.value == other.value
        return not self._mismatches(one.value, other.value)

    def _mismatches(self, here: bytes, there: bytes) -> list[Mismatch]:
        with suppress(codec.Unfit, RecursionError):
            if here != there:
                found = mismatches(self._expected.value(here), self._expected.value(there))
                return [*islice(found, _MOST_MISMATCHES)]
        return []

    def _gravest(self, data: bytes, value: bytes, found: list[Mismatch]) -> tuple[Mismatch, bool]:
        """Pick the mismatch to show, and say whether its place varies between runs here."""
        others = filter(None, (self._run(data).value for _ in range(2) if not self._is_late))
        places = {it.place for other in others for it in self._mismatches(value, other)}
        inside = tuple(place + step for place in places for step in ".[")
        judged = ((it, it.place in places or it.place.startswith(inside)) for it in found)
        return min(judged, key=lambda pair: _is_doubt(*pair))

    def _difference(self, data: bytes, native: NativeRun, trial: Run) -> tuple[str, bool]:
        """Return a message if the two runs differ, and whether that is only a doubt."""
        kind, _, content = ending.unpack(trial.output.data)
        traceback, found, varies = error_of(trial.output) or "", None, False
        if not native.has_ended or kind is None:
            return "", False
        if native.error and re.search(rf"\b{re.escape(native.error[0])}\b", traceback):
            return "", False
        last = traceback.rpartition("\n")[2][:200]
        if native.value is not None and not traceback:
            every = self._mismatches(native.value, content)
            if not every or (native.may_draw and self._varies(data)):
                return "", False
            found, varies = self._gravest(data, native.value, every)
            is_doubt = _is_doubt(found, varies) or native.has_drawn_from_library
            place = f" at {found.place[:100]}" * bool(found.place)
            here = f"gives {findings.shown(found.here)}{place}"
            there = findings.shown(found.there)
        elif native.error and native.may_draw and self._varies(data):
            return "", False
        else:
            is_doubt = bool(native.error and traceback)  # Versions rename their exceptions.
            here = (
                "raises {}: {}".format(*native.error) if native.error else self._gives(native.value)
            )
            there = f"raises {last}" if traceback else self._gives(content)
        if any(use.thing is Thing.VARIABLE and _SECRET.search(use.name) for use in native.uses):
            here = "ends in a way that may show a secret"
        argument = codec.loads(data, self._expected.named.get, trusted=True)
        is_chance = varies or (bool(found) and native.has_drawn_from_library)
        cause = findings.likely_cause(found, last, native.uses, is_chance, self._runtime)
        return findings.of_difference(self._title, argument, here, there, cause), is_doubt

    def _gives(self, value: bytes | None) -> str:
        with suppress(codec.Unfit):
            return f"gives {findings.shown(self._expected.value(value or b''))}"
        return "gives a value"


def first_repeated(inputs: Iterable[bytes]) -> bytes | None:
    seen = set()
    for data in islice(inputs, _MOST_INPUTS):
        if hash(data) in seen:
            return data
        seen.add(hash(data))
    return None


def _is_doubt(found: Mismatch, varies: bool) -> bool:
    return varies or found.is_slight or found.is_left_to_hashes


def _is_seeded_at_home(function: Callable[..., object]) -> bool:
    """A generator's state does not tell how it was seeded, so this looks at the user's source."""
    main = sys.modules.get("__main__")
    cells = getattr(main, "_ih", [])  # IPython keeps a notebook's cells there.
    texts = [cell for cell in cells if isinstance(cell, str)]
    for module in main, inspect.getmodule(function):
        with suppress(OSError, TypeError):
            texts.append(inspect.getsource(module))  # type: ignore[arg-type]
    with suppress(OSError, TypeError):
        texts = [text.replace(inspect.getsource(function), "") for text in texts]
    return any(map(_SETS_SEED.search, texts))
