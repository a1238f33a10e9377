"""A prepared program has its code, and knows how its inputs and limits come about."""

import re
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from hashlib import sha256

from bondwork._base.errors import BondworkError
from bondwork._base.forks import per_process
from bondwork._base.log import warn
from bondwork._base.text import printable
from bondwork._programs import fuel
from bondwork._programs.outputs import error_of
from bondwork._protocol.offers import Offer
from bondwork._protocol.outline import Outline
from bondwork._python.guest import codec, ending
from bondwork._python.packages import choice
from bondwork._python.returned import Expected
from bondwork._python.runtimes import install
from bondwork._python.runtimes.catalogue import PYTHON_312, SCIENTIFIC, Runtime
from bondwork._sandbox import execute
from bondwork._work import spec
from bondwork._work.blobs import BlobFolder
from bondwork._work.spec import Code, Limits, Run, Setup, Work

_MISSING = re.compile(r"ModuleNotFoundError: No module named '([\w.]+)'")
_NO_ZONES = "ZoneInfoNotFoundError"
_UNFIT = "TypeError: the function's value cannot come back"
# A trial that ends like this says nothing of the fuel, and paying for the same would be a waste.
_HOPELESS = {
    spec.OUT_OF_FUEL: ". If that is right, give the fuel as a number",
    spec.OUT_OF_MEMORY: ". Raise the limit `memory`",
    spec.OUTPUT_TOO_LARGE: ". Raise the limit `output-size`",
    spec.INVALID_MODULE: "",
}


@dataclass(eq=False)
class Prepared:
    """Threads may share it."""

    code: Code
    is_auto: bool
    title: str
    _limits: Limits
    """With `auto` fuel, theirs is the most that a trial may use."""
    _blobs: BlobFolder
    _runtime: Runtime | None = None
    _is_function: bool = False
    expected: Expected = field(default_factory=Expected)
    _used: dict[bytes, int] = field(default_factory=dict, init=False)
    _arrivals: fuel.Arrivals = field(default_factory=fuel.Arrivals, init=False)
    _dearest: int = field(default=0, init=False)
    _without_images: "Prepared | None" = field(default=None, init=False)
    _lock: Callable[[], threading.Lock] = field(
        default_factory=lambda: per_process(threading.Lock), init=False
    )

    def for_parties(self, offers: Iterable[Offer]) -> "Prepared":
        """Return the program without its images if a party would refuse it with them."""
        if not (self._runtime and isinstance(self.code, Setup) and self.code.images):
            return self
        outline = Outline.of_program(self.code, self._limits)
        if not any(offer.tariff.program_refusal(outline) for offer in offers):
            return self
        with self._lock():
            if self._without_images is None:
                # A limit that the user chose was for the task, and not for what the images hold.
                more = 0 if self.is_auto else self._runtime.start_fuel
                fuel_limit = min(self._limits.fuel + more, spec.MAX_FUEL)
                self._without_images = replace(
                    self,
                    code=replace(self.code, images=()),
                    _limits=replace(self._limits, fuel=fuel_limit),
                )
            return self._without_images

    def encode(self, value: object, held: codec.Names | None = None) -> bytes:
        """Make a task's input of the value that a caller gave, and add to `held` what it needs.

        Unless the program `has_all` of that, it must be prepared again with `held`.
        """
        try:
            if self._is_function:
                if self._runtime is not SCIENTIFIC:
                    with suppress(codec.Unfit):  # A number of numpy's alone needs no other runtime.
                        return codec.dumps(value, held, scientific=False)
                return codec.dumps(value, held)
            if isinstance(value, bytes | bytearray | memoryview):
                return bytes(value)
            if isinstance(value, str):
                return value.encode()
        except (codec.Unfit, UnicodeError) as error:
            raise BondworkError(f"an input of {self.title} is unfit: {error}") from None
        raise BondworkError(f"the input must be bytes or text, not {type(value).__name__}")

    def has_all(self, held: codec.Names) -> bool:
        sent, imports = self.expected.named, self.expected.imports
        has_classes = all(sent.get(name) is named for name, named in held.by_name.items())
        return has_classes and held.packages.issubset(name.partition(".")[0] for name in imports)

    def limits(self, sample: Callable[[], Sequence[bytes]]) -> Limits:
        """Return a job's limits. With `auto` fuel, the inputs from `sample` are tried here."""
        if not self.is_auto:
            return self._limits
        return self._allowing(max(map(self._measure, sample()), default=0))

    def limits_for_next(self, data: bytes) -> Limits:
        """Return the limits for one of many tasks that come one at a time. Few are tried."""
        if not self.is_auto:
            return self._limits
        with self._lock():
            if tried := self._arrivals.is_worth_trying(len(data)):
                self._dearest = max(self._dearest, self._measure(data))
            self._arrivals.note(len(data), tried)
            return self._allowing(self._dearest)

    def trial(self, data: bytes) -> Run:
        """Run one task in this process, as a server would."""
        return execute.run(Work(self.code, data, self._limits), install.compiling, self._blobs)

    def _measure(self, data: bytes) -> int:
        if (key := sha256(data).digest()) not in self._used:
            run = self.trial(data)
            self._judge(run)
            self._used[key] = run.fuel
        return self._used[key]

    def _judge(self, run: Run) -> None:
        status = run.output.status
        if status in _HOPELESS:
            reason = f"{status}: {printable(run.detail)}{_HOPELESS[status]}"
            raise BondworkError(f"a trial of {self.title} ended with {reason}")
        if self._runtime and (traceback := error_of(run.output)):
            last = traceback.rpartition("\n")[2]
            if missing := _MISSING.match(last):
                raise choice.lacking(self.title, missing[1], self._runtime)
            if _NO_ZONES in last and self._runtime is PYTHON_312:
                raise choice.lacking(self.title, "tzdata", self._runtime)
            if last.startswith(_UNFIT):
                raise BondworkError(f"a trial of {self.title} raised {last[:400]}")
            warn(
                f"{self.title} raised {last[:200]} when it was tried here:"
                " going on, though a task that fails is paid for too"
            )
        elif self._is_function and (ended := ending.unpack(run.output.data))[0] == ending.VALUE:
            try:
                self.expected.value(ended[2])
            except codec.Unfit as error:
                reason = printable(str(error))
                raise BondworkError(
                    f"the value of {self.title} cannot come back: {reason}"
                ) from None

    def _allowing(self, used: int) -> Limits:
        spare = self._runtime.spare_fuel if self._runtime else 0
        return replace(self._limits, fuel=fuel.with_margin(used, spare))
