"""Findings say what a job's free trials have shown, in words for the user."""

import reprlib
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from bondwork._python.native.comparing import Mismatch
from bondwork._python.native.watching import Thing, Use
from bondwork._python.runtimes.catalogue import PYTHON_312, SCIENTIFIC, Runtime

_AS_INPUT = "read it here, and pass it in the input"
_CONSEQUENCES = {
    Thing.CLOCK: "the sandbox makes up a clock that starts at 1 January 2000: pass the time in the"
    " input, and measure work in steps",
    Thing.VARIABLE: "a task has none of yours: give it in Program(env=), unless it is a secret",
    Thing.FOLDER: "a task starts in / and sees none of your files: give them in Program(files=)",
    Thing.FILE: "that was not sent: give it in Program(files=), and open it by its name there",
    Thing.PROCESS_ID: "that is the same in every task: tell tasks apart by their inputs",
    Thing.HOST: f"the sandbox makes that up: {_AS_INPUT}",
    Thing.PROCESSORS: f"a task has only one: {_AS_INPUT}",
    Thing.LOCALE: "the sandbox has only the C locale: format numbers and dates here",
    Thing.ZONE: "the sandbox is always in UTC: name the zone with zoneinfo.ZoneInfo",
    Thing.NETWORK: "the sandbox has none: fetch the data here, and give it in Program(files=)",
    Thing.THREAD: "the sandbox cannot start one: use a loop, or make a task of each part",
    Thing.PROCESS: "the sandbox cannot start one: do that here, or make a task of each part",
    Thing.ADDRESS: "those give other numbers in the sandbox: use hashlib",
}
_MOST_NAMES, _LONGEST_VALUE = 5, 200
_OWN_SEED = "give each task its own seed in its input, and seed a generator inside the function"
_short = reprlib.Repr()
_short.maxstring = _short.maxother = _short.maxlong = 80


@dataclass(frozen=True)
class Findings:
    """They hold only for the inputs that were tried."""

    tried: int = 0
    errors: Sequence[str] = ()
    """Each trial that raised in the sandbox has its traceback here."""
    differences: Sequence[str] = ()
    """Each trial that ended otherwise than it does natively has its message here."""
    cautions: Sequence[str] = ()
    """These are the other messages: on what it reads, its random numbers and any doubt."""
    has_differed_before: bool = False
    """An earlier task of the same loop has differed, which was said then."""

    @property
    def has_only_errors(self) -> bool:
        return 0 < self.tried == len(self.errors)

    @property
    def warnings(self) -> list[str]:
        return [*self.cautions, *self.differences[: 0 if self.has_differed_before else 1]]


def of_uses(title: str, uses: Iterable[Use]) -> list[str]:
    """Give one message for each kind of thing, however many files or variables it stands for."""
    names: dict[Thing, dict[str, None]] = {}
    for use in uses:
        names.setdefault(use.thing, {})[use.name] = None
    return [
        f"{title} uses {_named(thing, [*found])}, but {_CONSEQUENCES[thing]}"
        for thing, found in names.items()
    ]


def of_equal_inputs(title: str) -> str:
    return (
        f"{title} draws random numbers, and tasks with equal inputs draw the same ones, so these"
        f" replicates will be identical: {_OWN_SEED}"
    )


def of_sent_generator(title: str) -> str:
    return (
        f"{title} draws from a random generator that was made outside it. Every task starts with"
        f" the same copy of that, and so draws the same numbers: {_OWN_SEED}"
    )


def of_seed_at_home(title: str) -> str:
    return (
        f"{title} draws random numbers, but a seed that is set outside it does not reach its"
        f" tasks, which will draw other numbers than it does here: {_OWN_SEED}"
    )


def of_difference(title: str, argument: object, here: str, there: str, cause: str) -> str:
    return (
        f"{title}({shown(argument)}) {here} on this machine, but {there} in the sandbox. The likely"
        f" cause is {cause}. Only a few inputs were compared; check_native=False turns this off"
    )


def shown(value: object) -> str:
    return " ".join(_short.repr(value).split())[:_LONGEST_VALUE]


def likely_cause(
    found: Mismatch | None, error: str, uses: Sequence[Use], varies: bool, runtime: Runtime
) -> str:
    """`error` is the sandbox's last line if it raised. `varies` means that two runs here differ."""
    has_overflowed = any(word in error for word in ("OverflowError", "int32", "'safe'"))
    sure = [use for use in uses if use.is_sure]
    if found and found.is_reordered:
        return "the order of a set, which differs between machines: sort it"
    if not sure and (has_overflowed or (found and found.is_wrapped)):
        mend = "ask numpy for int64" if runtime is SCIENTIFIC else "keep sizes below 2**31"
        return f"that the sandbox has 32-bit integers: {mend}"
    if use := next(iter(sure or uses), None):
        return f"that it uses {_named(use.thing, [use.name])}"
    if varies:
        return "randomness or the clock, so that it would also differ between two runs here"
    if found and found.is_slight:
        return "rounding that has built up, or another version of a library"
    own = "{}.{}".format(*sys.version_info)
    return (
        f"another version of Python ({own} here, {'3.12' if runtime is PYTHON_312 else '3.15'}"
        " there) or of a library, a library's setting that was made outside the function, the order"
        " of a set, or the sandbox's 32-bit integers"
    )


def _named(thing: Thing, names: Sequence[str]) -> str:
    more = " and others" * (len(names) > _MOST_NAMES)
    return f"{thing}{'s' * (len(names) > 1)} {', '.join(names[:_MOST_NAMES])}{more}".rstrip()
