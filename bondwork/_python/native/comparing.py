"""Finds the places where two values differ by more than rounding, and guesses the cause."""

import cmath
import sys
from collections import OrderedDict, deque
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from types import FunctionType
from typing import Any, NamedTuple

from bondwork._python.guest import codec
from bondwork._python.guest.codec.attributes import state_of
from bondwork._python.guest.codec.kinds import package_of

_DOUBLE, _SINGLE, _NEAR_ZERO = 1e-7, 1e-4, 1e-5
"""These are relative tolerances. Two numbers near zero may differ by the last share of theirs."""
_BUILT_UP = 1e-3
_NARROW = ("float16", "float32", "complex64")
_NUMBERS = (int, float, complex)
_LONGEST_SORTED = 10_000
_INCIDENTAL = ("fit_time']", "score_time']", "['fit_error']")
"""scikit-learn reports its timings and tracebacks under such keys, and those always differ."""


class Mismatch(NamedTuple):
    place: str
    """This leads from the whole value to the part that differs, as `['total'][2]` does."""
    here: Any
    there: Any
    is_reordered: bool = False
    """That part, or one around it, has the same items in another order."""

    @property
    def is_wrapped(self) -> bool:
        """Say whether 32-bit integers would explain it."""
        here, there = self.here, self.there
        if not (isinstance(here, int | float) and isinstance(there, int | float)):
            return False
        return abs(here) >= 2**31 > abs(there) or (here - there) % 2**32 == 0

    @property
    def is_slight(self) -> bool:
        """Say whether rounding that has built up, as in an optimiser, would explain it."""
        are_inexact = {type(self.here), type(self.there)} <= {float, complex}
        return are_inexact and _are_close(self.here, self.there, _BUILT_UP)

    @property
    def is_left_to_hashes(self) -> bool:
        """A set of numbers has one order at home, but one of texts has another in each process."""
        return self.is_reordered and type(self.here) not in _NUMBERS


def mismatches(here: Any, there: Any, tolerance: float = _DOUBLE) -> Iterator[Mismatch]:
    if package_of(type(here)) == "numpy" and getattr(here, "dtype", None) in _NARROW:
        tolerance = _SINGLE
    if _are_close_arrays(here, there, tolerance):
        return
    here, there = _plain(here), _plain(there)
    if type(here) in _NUMBERS and type(there) in _NUMBERS:
        if not _are_close(here, there, tolerance):
            yield Mismatch("", here, there)
    elif type(here) is not type(there):
        yield Mismatch("", here, there)
    elif (pairs := _pairs(here, there)) is None:
        yield Mismatch("", here, there, _is_reordered(here, there))
    else:
        inner = (
            found._replace(place=step + found.place)
            for step, mine, theirs in pairs
            if not step.endswith(_INCIDENTAL)
            for found in mismatches(mine, theirs, tolerance)
        )
        if (first := next(inner, None)) and _is_reordered(here, there):
            yield first._replace(is_reordered=True)
        elif first:
            yield first
            yield from inner


def _pairs(here: Any, there: Any) -> list[tuple[str, Any, Any]] | None:
    """Pair the parts of two values of one type, or return None if they differ as wholes."""
    if isinstance(here, dict):
        if here.keys() == there.keys() and not isinstance(here, OrderedDict):
            return [(f"[{key!r}]", held, there[key]) for key, held in here.items()]
        if len(here) != len(there) or any(mismatches([*here], [*there])):  # Keys may be rounded.
            return None
        return [
            (f"[{key!r}]", *both)
            for key, *both in zip(here, here.values(), there.values(), strict=True)
        ]
    if isinstance(here, set | frozenset) and here != there:
        with suppress(TypeError):
            return None if any(mismatches(sorted(here), sorted(there))) else []
    mine, theirs = dict(_parts(here)), dict(_parts(there))
    if package_of(type(here)) == "sklearn":  # Its versions keep different attributes.
        mine = {step: mine[step] for step in mine if step in theirs and not step.startswith("._")}
    elif mine.keys() != theirs.keys() or not (mine or _are_equal(here, there)):
        return None
    return [(step, part, theirs[step]) for step, part in mine.items()]


def _are_close(here: complex, there: complex, tolerance: float) -> bool:
    if here == there or type(here) is type(there) is int:
        return here == there
    with suppress(OverflowError):
        are_nan = cmath.isnan(here) and cmath.isnan(there)
        return are_nan or cmath.isclose(
            here, there, rel_tol=tolerance, abs_tol=tolerance * _NEAR_ZERO
        )
    return False


def _are_close_arrays(here: Any, there: Any, tolerance: float) -> bool:
    """This is quick for large arrays, where what is near zero depends on the largest number."""
    numpy = sys.modules.get("numpy")
    if not (numpy and type(here) is type(there) is numpy.ndarray and here.shape == there.shape):
        return False
    if here.dtype.kind in "biu" and there.dtype.kind in "biu":
        return bool((here == there).all())
    if not (here.dtype.kind in "fc" and there.dtype.kind in "fc"):
        return False
    largest = float(numpy.abs(here[numpy.isfinite(here)]).max(initial=1))
    return bool(numpy.allclose(here, there, tolerance, tolerance * _NEAR_ZERO * largest, True))


def _plain(value: Any) -> Any:
    """Leave out the widths of numbers and the ways of storing, which differ between the sides."""
    package, name = package_of(type(value)), type(value).__name__
    if package == "scipy" and hasattr(value, "tocoo"):
        cells = value.tocsr().sorted_indices().tocoo()
        return {"shape": cells.shape, "row": cells.row, "col": cells.col, "data": cells.data}
    if package in ("numpy", "pandas") and hasattr(value, "tolist") and name != "Series":
        is_of_rows = package == "numpy" and value.ndim > 1
        return list(value) if is_of_rows else value.tolist()
    return value


def _parts(value: Any) -> Iterator[tuple[str, Any]]:
    """Yield each part with the step that leads to it. A value with no parts is compared whole."""
    package, name = package_of(type(value)), type(value).__name__
    if (package, name) == ("pandas", "DataFrame"):
        yield from ((".columns", value.columns), (".index", value.index))
        yield from ((f"[{key!r}]", _cells(column)) for key, column in value.items())
    elif (package, name) == ("pandas", "Series"):
        yield from ((".index", value.index), (".values", _cells(value)))
    elif isinstance(value, list | tuple | deque):
        yield from ((f"[{index}]", held) for index, held in enumerate(value))
    elif isinstance(value, Enum | type | FunctionType) or package == "pandas":
        return
    elif package not in sys.stdlib_module_names or name == "SimpleNamespace":
        yield from ((f".{key}", held) for key, held in state_of(value).items())


def _cells(column: Any) -> Any:
    """Versions of pandas differ in their units of time, and in how they mark a missing text."""
    if column.dtype.kind in "biufc":
        return column.to_numpy()
    return [None if lacks else cell for cell, lacks in zip(column, column.isna(), strict=True)]


def _are_equal(here: Any, there: Any) -> bool:
    """Some values are not equal to themselves, and some have no `==` of their own."""
    with suppress(Exception):
        if here is there or here == there:
            return True
    return codec.dumps(here) == codec.dumps(there)


def _is_reordered(here: Any, there: Any) -> bool:
    if not isinstance(here, list | tuple | str) or len(here) > _LONGEST_SORTED:
        return False
    return sorted(map(repr, here)) == sorted(map(repr, there))
