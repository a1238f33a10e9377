"""The one record that a server or an auditor has of an open task. No I/O."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum, auto
from functools import lru_cache
from typing import NamedTuple, Self

from bondwork._daemon.computing.computing import Computation
from bondwork._daemon.storage.quota import Usage
from bondwork._daemon.storage.uploads import Upload
from bondwork._protocol.bundles import AnyWork, Bundle, Items
from bondwork._protocol.ledger import Entry
from bondwork._protocol.messages import Refusal
from bondwork._protocol.outline import Outline
from bondwork._work import spec
from bondwork._work.blobs import Blob
from bondwork._work.spec import Code, Limits

_ROW_BYTES = 512
LONG_OVERDUE = 600
"""A release or a verdict that was mined just in time is surely seen after so many seconds."""
UNKNOWN_PROGRAM = "unknown-v1"


class Stage(StrEnum):
    MISSING = auto()
    UPLOADING = auto()
    """Room is set aside for the task, and some of its files are still to come."""
    HELD = auto()
    """The input is here, and nothing runs. At a server, only a metered bundle waits so."""
    COMPUTING = auto()
    COMPUTED = auto()
    REFUSED = auto()
    LOST = auto()
    """The stored input was found damaged, and is asked for again."""
    OUTPUTS_ONLY = auto()
    """A released bundle has lost its input, but the server can still answer for the outputs."""
    CONTRADICTED = auto()
    """A released task was run again, and gave another output than the one committed to."""


_WITH_INPUT = (Stage.HELD, Stage.COMPUTING, Stage.COMPUTED, Stage.CONTRADICTED)


def is_overdue(entry: Entry, now: float) -> bool:
    """Whether it is too late for the task's release or verdict, so that nobody will pay for it."""
    if entry.audit:
        return now > entry.audit.verdict_by
    return not entry.claim and now > entry.batch.terms.release_by


class Program(NamedTuple):
    """This follows from a program, and is worked out once for all its tasks."""

    outline: Outline
    """It has the default limits and no input."""
    digest: bytes
    files: frozenset[Blob]
    """The program needs these beside the work itself."""
    stored: frozenset[Blob]
    """These are the files, and the program as the work holds it."""
    module: bytes | None
    """This is the module's hash. A function has none."""


@lru_cache(maxsize=2)
def program_of(code: Code) -> Program:
    files = frozenset(spec.blobs_of(code))
    stored = files | {Blob.of(spec.encode_program(code))}
    module = None if isinstance(code, str) else spec.module_of(code).hash
    outline = Outline.of_program(code, Limits())
    return Program(outline, spec.program_digest(code), files, stored, module)


_UNKNOWN = program_of(UNKNOWN_PROGRAM)


@dataclass(slots=True, eq=False)
class OpenTask:
    """Only `TaskStates` changes its stage. Its times are on the monotonic clock."""

    entry: Entry
    stage: Stage = Stage.MISSING
    program: Program = _UNKNOWN
    outline: Outline = _UNKNOWN.outline
    items: Items | None = None
    upload: Upload | None = None
    refusal: Refusal | None = None
    lacks_room: bool = False
    lost_at: float | None = None
    missed_at: float | None = None
    """The daemon last lost or turned away something of this task's then, by its own fault."""
    output: bytes | None = None
    """This is the output's hash, or for an auditor's bundle the verdict."""
    output_size: int = 0
    done: int = 0
    """So many of a bundle's items are computed."""
    computed_at: float = 0.0
    load: int = 0
    """A bundle's audit may need this much of its window: see `audit_load`."""
    compile_seconds: float = 0.0
    is_admitted: bool = False
    """The auditor has told the server that it will audit this metered bundle."""
    wage: int = 0
    fee: int = 0
    """These two follow from a server's bill."""

    def describe(self, work: AnyWork, program: Program | None = None) -> Self:
        self.program = program or program_of(work.program)
        outline = self.program.outline._replace(limits=work.limits)
        if isinstance(work, Bundle):
            self.outline, self.items = outline.with_items(work.items), work.items
        else:
            self.outline = outline._replace(input_size=len(work.input))
        return self

    def shed_program(self) -> None:
        """No quota bounds the list of files of a task that was turned away."""
        if self.stage in (Stage.MISSING, Stage.REFUSED, Stage.LOST):
            self.program = _UNKNOWN

    @property
    def has_input(self) -> bool:
        return self.stage in _WITH_INPUT

    @property
    def is_bundle(self) -> bool:
        return self.items is not None

    @property
    def input_bytes(self) -> int:
        return self.outline.packed_size or self.outline.input_size

    @property
    def promised_bytes(self) -> int:
        """Room is set aside for outputs to come. An unmetered bundle's count only as they come."""
        work = self.outline
        if self.output or (self.items and not work.meter):
            return 0
        most = work.bundle_size - work.packed_size if work.meter else work.limits.output
        return max(most - self.output_size, 0)

    def usage(self, inputs: int, will_run: bool) -> Usage:
        outputs = self.output_size + (self.promised_bytes if will_run else 0)
        return Usage(_ROW_BYTES + inputs + outputs, self.program.stored)

    @property
    def audit_usage(self) -> Usage:
        """An auditor stores at most this of a bundle whose outputs are all computed."""
        work = self.outline
        return self.usage(
            min(work.most_sampled * work.input_size, work.packed_size), will_run=False
        )

    def computation(
        self, share: str, rank: int, deadline: float, todo: Iterable[range] = (range(1),)
    ) -> Computation:
        """`share` names whose part of the workers' time it uses. A plain task is one item."""
        # With the window, or a client's slow tasks would have its urgent ones taken for hopeless.
        fuel, window = self.outline.limits.fuel, self.entry.batch.terms.audit_window
        kind = (share, self.program.digest, fuel, self.is_bundle, window)
        return Computation(self.entry.id, share, rank, deadline, self.outline, kind, deque(todo))
