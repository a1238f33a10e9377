"""A prepared program has its code, and knows how its inputs and limits come about."""

import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from hashlib import sha256

from bondwork._base import threads
from bondwork._base.errors import BondworkError
from bondwork._base.forks import per_process
from bondwork._base.log import warn
from bondwork._base.text import printable
from bondwork._programs import advice, fuel
from bondwork._programs.examiner import Examiner
from bondwork._programs.findings import Findings
from bondwork._programs.native_check import first_repeated
from bondwork._protocol.offers import Offer
from bondwork._protocol.outline import Outline
from bondwork._python.guest import codec
from bondwork._python.returned import Expected
from bondwork._python.runtimes import install
from bondwork._python.runtimes.catalogue import SCIENTIFIC, Runtime
from bondwork._sandbox import execute
from bondwork._work import spec
from bondwork._work.blobs import BlobFolder
from bondwork._work.reference import FUEL_PER_SECOND, show_fuel
from bondwork._work.spec import Code, Limits, Run, Setup, Work

_LONG_SECONDS = 5.0


@dataclass(eq=False)
class Prepared:
    """Threads may share it."""

    code: Code
    is_auto: bool
    title: str
    _limits: Limits
    """With `auto` fuel, theirs is the most that a trial may use."""
    _blobs: BlobFolder
    examiner: Examiner
    _runtime: Runtime | None = None
    _is_function: bool = False
    _used: dict[tuple[bytes, int], tuple[int, int]] = field(default_factory=dict, init=False)
    expected: Expected = field(default_factory=Expected)
    findings: Findings = field(default_factory=Findings, init=False)
    """These are the findings on the latest job or task that was examined."""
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
        return self.sized(sample)[0]

    def sized(
        self,
        sample: Callable[[], Sequence[bytes]],
        is_brief: bool = False,
        is_output_auto: bool = False,
    ) -> tuple[Limits, fuel.Use | None]:
        """Return a job's limits, and what its trials used. Brief trials suit a metered job."""
        if not self.is_auto:
            return self._limits, None
        most = min(self._limits.fuel, FUEL_PER_SECOND) if is_brief else self._limits.fuel
        fuels, sizes = [], []
        for data in sample():
            used, size = self._measure(data, most)
            fuels.append(used)
            sizes.append(size)
            if (sum(fuels) if is_brief else used) >= most:
                break
        means = (sum(own) // max(len(own), 1) for own in (fuels, sizes))
        (mean_fuel, mean_size), dearest = means, max(fuels, default=0)
        use = fuel.Use(is_output_auto, mean_fuel, mean_size, is_cut_short=dearest > most)
        return self._allowing(dearest), use

    def limits_for_next(self, data: bytes) -> Limits:
        """Return the limits for one of many tasks that come one at a time. Few are tried."""
        if not self.is_auto:
            return self._limits
        with self._lock():
            most = self._limits.fuel
            if tried := self._dearest < most and self._arrivals.is_worth_trying(len(data)):
                self._dearest = max(self._dearest, self._measure(data, most)[0])
            self._arrivals.note(len(data), tried)
            return self._allowing(self._dearest)

    def examine(
        self, sample: Sequence[bytes], count: int, inputs: Callable[[], Iterable[bytes]]
    ) -> Findings:
        """Say what the trials of `sample` show about a job. Call this after `limits`."""
        with self._lock():
            self.findings = self.examiner.examine(
                sample, count, lambda: first_repeated(inputs()), self._limits, self.trial
            )
            return self.findings

    def examine_next(self, data: bytes) -> Findings:
        """Do so for a task that comes alone. Call this after `limits_for_next`."""
        with self._lock():
            self.findings = self.examiner.examine_next(data, self._limits, self.trial)
            return self.findings

    def trial(self, data: bytes, limits: Limits | None = None) -> Run:
        """Run one task in this process, as a server would."""
        work, has_ended = Work(self.code, data, limits or self._limits), threading.Event()
        threads.start("trial", self._say_if_long, work.limits, has_ended)
        try:
            return execute.run(work, install.compiling, self._blobs)
        finally:
            has_ended.set()

    def remedy(self, data: bytes, run: Run) -> str:
        """If a limit ended this trial, find out which value would serve."""
        return advice.for_limit(run.output, self._limits, lambda other: self.trial(data, other))

    def _say_if_long(self, limits: Limits, has_ended: threading.Event) -> None:
        if not has_ended.wait(_LONG_SECONDS):
            most = show_fuel(limits.fuel, "{:,} fuel")
            text = f"a free trial of {self.title} is still running, and stops at {most}"
            print(printable(f"Bondwork: {text}"), file=sys.stderr)

    def _measure(self, data: bytes, most: int) -> tuple[int, int]:
        """Return the fuel and the bytes of output. One that runs out counts as over `most`."""
        if (key := (sha256(data).digest(), most)) not in self._used:
            run = self.trial(data, limits := replace(self._limits, fuel=most))
            if ran_out := run.output.status == spec.OUT_OF_FUEL:
                warn(
                    f"{self.title} was still running after {show_fuel(most, '{:,} fuel')} when it"
                    " was tried here: going on with a higher limit. A task that never ends is paid"
                    " for up to the parties' limit, unless `fuel` or `max-spend` bounds it"
                )
                if most == self._limits.fuel:
                    self.examiner.note_too_long(data)
            else:
                self.examiner.judge(data, run, limits, self.trial)
            used = min(max(run.fuel, (most + 1) * ran_out), spec.MAX_FUEL)
            self._used[key] = used, len(run.output.encode())
        return self._used[key]

    def _allowing(self, used: int) -> Limits:
        spare = self._runtime.spare_fuel if self._runtime else 0
        return replace(self._limits, fuel=fuel.with_margin(used, spare))
