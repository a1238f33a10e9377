"""Operators install named, versioned Python functions as entry points.

A function takes the input and returns `(fuel, compute)`, or raises ValueError for bad input.
`compute()` returns the output, and is called only if the fuel is within the task's limit.
"""

from collections.abc import Callable, Iterable
from functools import cache
from importlib.metadata import EntryPoint, entry_points

from bondwork._work import spec
from bondwork._work.spec import HostFailure, Limits, Output, Run

GROUP = "bondwork.functions"
BUILTIN = frozenset({"matmul-v1", "primes-v1", "wordfreq-v1"})

Metered = tuple[int, Callable[[], bytes]]


def installed() -> frozenset[str]:
    """Return the names of the functions that this machine has."""
    return frozenset(_entry_points())


def run(name: str, data: bytes, limits: Limits) -> Run:
    """Run a function. Any exception but the ValueError for bad input is the host's fault."""
    result = _call(name, _load(name), data, limits)
    return result if isinstance(result, Run) else Run(Output(spec.OK, result[1]), result[0])


def run_items(name: str, inputs: Iterable[bytes], limits: Limits) -> list[bytes]:
    """Return the encoded output for each input."""
    function = _load(name)
    results = (_call(name, function, data, limits) for data in inputs)
    return [r.output.encode() if isinstance(r, Run) else spec.OK_PREFIX + r[1] for r in results]


def _call(
    name: str, function: Callable[[bytes], Metered], data: bytes, limits: Limits
) -> tuple[int, bytes] | Run:
    """A success is a bare pair of fuel and data, since a Run takes longer than a small function."""
    try:
        metered = function(data)
    except ValueError as error:
        return Run(Output(spec.BAD_INPUT), detail=str(error))
    fuel, compute = metered
    if type(fuel) is not int or fuel < 0:
        raise HostFailure(f"the function {name} must state its fuel as a whole number, 0 or more")
    if fuel > limits.fuel:
        return Run(Output(spec.OUT_OF_FUEL), fuel, f"it needs {fuel:,} fuel")
    result = compute()
    if not isinstance(result, bytes):
        raise HostFailure(f"the function {name} gave {type(result).__name__}, not bytes")
    if len(result) > limits.output:
        return Run(Output(spec.OUTPUT_TOO_LARGE), fuel, f"its output has {len(result):,} bytes")
    return fuel, result


def _load(name: str) -> Callable[[bytes], Metered]:
    points = _entry_points().get(name)
    if not points:
        raise HostFailure(f"the function {name} is not installed on this machine")
    # Picking one of several would depend on the order of the import path.
    if len(targets := sorted({point.value for point in points})) > 1:
        raise HostFailure(f"several packages install the function {name}: {', '.join(targets)}")
    function: Callable[[bytes], Metered] = points[0].load()
    return function


@cache
def _entry_points() -> dict[str, list[EntryPoint]]:
    found: dict[str, list[EntryPoint]] = {}
    for point in entry_points(group=GROUP):
        found.setdefault(point.name, []).append(point)
    return found
