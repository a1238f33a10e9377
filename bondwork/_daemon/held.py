"""An open task whose input a server or an auditor holds. No I/O."""

from collections import deque
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from bondwork._daemon.computing.computing import Computation
from bondwork._daemon.storage.quota import Usage
from bondwork._protocol.bundles import AnyWork, Bundle, Items
from bondwork._protocol.ledger import Entry
from bondwork._protocol.outline import Outline
from bondwork._work import spec
from bondwork._work.blobs import Blob
from bondwork._work.spec import Code, Limits

_ROW_BYTES = 512


def is_overdue(entry: Entry, now: float) -> bool:
    """Whether it is too late for the task's release or verdict, so that nobody will pay for it."""
    if entry.audit:
        return now > entry.audit.verdict_by
    return not entry.claim and now > entry.batch.terms.release_by


class Program(NamedTuple):
    """What follows from a program, worked out once for all its tasks."""

    outline: Outline
    """With the default limits and no input."""
    digest: bytes
    files: frozenset[Blob]
    """The blobs that it needs beside the work itself."""
    stored: frozenset[Blob]
    """Those, and the program as the work holds it."""


@lru_cache(maxsize=2)
def program_of(code: Code) -> Program:
    files = frozenset(spec.blobs_of(code))
    stored = files | {Blob.of(spec.encode_program(code))}
    return Program(Outline.of_program(code, Limits()), spec.program_digest(code), files, stored)


@dataclass(slots=True, eq=False)
class HeldTask:
    entry: Entry
    program: Program
    outline: Outline
    items: Items | None
    """Of a bundle."""
    output: bytes | None = None
    """The hash of its output, once that is saved."""
    output_size: int = 0
    done: int = 0
    """Of a bundle's items."""
    since: float = 0.0
    """When its output was ready, on the monotonic clock."""
    load: int = 0
    """What a computed bundle's audit may need: see `audit_load`."""

    @classmethod
    def of(cls, entry: Entry, work: AnyWork, program: Program | None = None) -> "HeldTask":
        program = program or program_of(work.program)
        if isinstance(work, Bundle):
            outline = program.outline._replace(limits=work.limits).with_items(work.items)
            return cls(entry, program, outline, work.items)
        outline = program.outline._replace(limits=work.limits, input_size=len(work.input))
        return cls(entry, program, outline, None)

    @property
    def is_bundle(self) -> bool:
        return self.items is not None

    def usage(self, inputs: int, will_run: bool) -> Usage:
        """Room for a plain task's output is set aside. A bundle's outputs count as they come."""
        is_promised = will_run and self.output is None and not self.is_bundle
        outputs = self.outline.limits.output if is_promised else self.output_size
        return Usage(_ROW_BYTES + inputs + outputs, self.program.stored)

    @property
    def audit_usage(self) -> Usage:
        """The most that an auditor stores of a bundle whose outputs are all computed."""
        work = self.outline
        return self.usage(min(work.sample * work.input_size, work.packed_size), will_run=False)

    def computation(
        self, client: str, rank: int, deadline: float, todo: Iterable[range]
    ) -> Computation:
        """`client` names whose share of the workers' time it uses."""
        # With the window, or a client's slow tasks would have its urgent ones taken for hopeless.
        fuel, window = self.outline.limits.fuel, self.entry.batch.terms.audit_window
        kind: Hashable = (client, self.program.digest, fuel, self.is_bundle, window)
        return Computation(self.entry.id, client, rank, deadline, self.outline, kind, deque(todo))
