"""A chunk is some items that one worker runs in a row. This module counts what they use."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from bondwork._base import clock
from bondwork._work import spec
from bondwork._work.spec import Limits, Output

BILLED_AT_LIMIT = tuple(
    Output(status).encode() for status in (spec.TRAP, spec.STACK_OVERFLOW, spec.OUT_OF_FUEL)
)
"""These outputs count as exactly the fuel limit, since wasmtime loses count at a trap."""

RunItem: TypeAlias = Callable[[bytes, Limits], tuple[bytes, int]]
"""It runs one input, and returns the encoded output and the fuel that was counted."""

_ENDLESS = 2**128


class Allowance(NamedTuple):
    """A chunk uses at most this fuel and these bytes of output, and then starts no further item.

    Nor does it start one after `seconds`, which count from the start of the first.
    """

    fuel: int = _ENDLESS
    size: int = _ENDLESS
    seconds: float = _ENDLESS


UNLIMITED = Allowance()


class Request(NamedTuple):
    limits: Limits
    inputs: Sequence[bytes]
    allowance: Allowance = UNLIMITED
    declared: Sequence[int] | None = None
    """An auditor gives the fuel that each item was billed, and the item is run no further."""


class Ran(NamedTuple):
    """The first items of a chunk gave these encoded outputs, and are billed this fuel."""

    outputs: list[bytes]
    fuels: list[int]


def run(request: Request, run_item: RunItem) -> Ran:
    """Run the inputs in order, and stop before one that might pass the allowance."""
    limits, inputs, (fuel_left, size_left, seconds), declared = request
    most_size, stop_at = spec.most_output_bytes(limits), clock.monotonic() + seconds
    ran = Ran([], [])
    for position, data in enumerate(inputs):
        if fuel_left < limits.fuel or size_left < most_size:
            break
        own = limits if declared is None else replace(limits, fuel=max(declared[position], 1))
        output, fuel = run_item(data, own)
        # The work's limit counts and not this run's, so running out below it is never right.
        fuel = limits.fuel if output in BILLED_AT_LIMIT else fuel
        ran.outputs.append(output)
        ran.fuels.append(fuel)
        fuel_left, size_left = fuel_left - fuel, size_left - len(output)
        if clock.monotonic() >= stop_at:
            break
    return ran
