"""An outline is all of a work that its price, or its refusal, depends on."""

from typing import NamedTuple

from bondwork._protocol.bundles import LENGTH_BYTES, AnyWork, Bundle, Items
from bondwork._protocol.meter import Meter
from bondwork._work import spec
from bondwork._work.spec import Code, Limits, Setup

METERED_ITEM_BYTES = 48 + LENGTH_BYTES
"""An item's line in the bill and its output's length are carried along with the output."""


class Outline(NamedTuple):
    """Sizes are in bytes."""

    limits: Limits
    function: str | None
    version: int
    """This is the version of the work's format."""
    module_size: int
    shared_size: int
    """It counts the program with all its files."""
    input_size: int
    """For a bundle, it is that of the largest input."""
    items: int = 0
    """A plain task has 0."""
    sample: int = 0
    packed_size: int = 0
    meter: Meter | None = None

    @classmethod
    def of(cls, work: AnyWork) -> "Outline":
        if isinstance(work, Bundle):
            return cls.of_program(work.program, work.limits).with_items(work.items)
        return cls.of_program(work.program, work.limits)._replace(input_size=len(work.input))

    @classmethod
    def of_program(cls, program: Code, limits: Limits) -> "Outline":
        """The input is taken to be empty."""
        if isinstance(program, Setup):
            shared = sum(blob.size for blob in spec.blobs_of(program))
            return cls(limits, None, spec.version_of(program), program.module.size, shared, 0)
        if isinstance(program, str):
            return cls(limits, program, 1, 0, 0, 0)
        return cls(limits, None, 1, len(program), len(program), 0)

    def with_items(self, items: Items) -> "Outline":
        return self._replace(
            input_size=items.largest,
            items=items.count,
            sample=items.sample,
            packed_size=items.packed.size,
            meter=items.meter,
        )

    @property
    def most_sampled(self) -> int:
        """Return how many items an audit runs at most. A meter adds one draw, by weight."""
        return min(self.sample + bool(self.meter), self.items)

    @property
    def bundle_size(self) -> int:
        """Return the most that a bundle's inputs, outputs and their hashes can come to."""
        if self.meter:
            return self.packed_size + self.meter.most_size + self.items * METERED_ITEM_BYTES
        each = spec.most_output_bytes(self.limits) + LENGTH_BYTES + 32
        return self.packed_size + self.items * each
