"""Writes a value as bytes, or says which part of it cannot be written."""

import json
from collections import deque
from typing import Any

from . import objects, table
from .attributes import state_of
from .kinds import Unfit, package_of
from .names import Names

MARK = "$"
DEEPEST = 400
_PLAIN = frozenset({str, float, bool, type(None)})
_BIG = 1 << 1024  # Python limits the decimal digits of a number that it reads or writes.
_TOO_DEEP = "it holds itself, or is nested too deeply"
_PACKAGES = {*table.SCIENTIFIC, "dateutil", "pytz", "zoneinfo"}
_LONGEST_PLACE = 100
# JSON's escapes would join two lone surrogates into one character.
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False, ensure_ascii=False).encode


def dumps(value: object, names: Names | None = None, *, scientific: bool = True) -> bytes:
    """Write a value, and add to `names` what a reader needs for it.

    Unless `scientific`, numpy's numbers are written as Python's, and its other types are refused.
    """
    try:
        return _Writer(names or Names(), scientific).dump(value)
    except RecursionError:
        raise Unfit(_TOO_DEEP) from None
    except Unfit as error:
        place = "" if str(error) == _TOO_DEEP else _place(error.trail[::-1])
        raise Unfit(f"at {place}, {error}" if place else str(error)) from None


class _Writer:
    def __init__(self, names: Names, scientific: bool, depth: int = 0) -> None:
        self._names, self._scientific, self._depth = names, scientific, depth
        self._raw: list[bytes] = []

    def dump(self, value: object) -> bytes:
        line = _to_json(self._plain(value)).encode(errors="surrogatepass")
        return b"".join((line, b"\n", *self._raw))

    def _plain(self, value: Any) -> Any:
        """Return the value in JSON's types."""
        cls = type(value)
        if cls in _PLAIN or (cls is int and -_BIG < value < _BIG):
            return value
        self._depth += 1
        try:
            if self._depth > DEEPEST:
                raise Unfit(_TOO_DEEP)
            if cls is list:
                return self._items(value)
            if cls is dict and MARK not in value and set(map(type, value)) <= {str}:
                return dict(zip(value, self._items(value.values()), strict=True))
            if cls is tuple:
                return {MARK: ("tuple", self._items(value))}
            if cls is set or cls is frozenset:
                return {MARK: (cls.__name__, self._items(self._in_order(value)))}
            if cls is bytes:
                self._raw.append(value)
                return {MARK: ("bytes", len(value))}
            return self._by_parts(value)
        except Unfit as error:
            error.trail.append(value)
            raise
        finally:
            self._depth -= 1

    def _items(self, values: Any) -> list[Any]:
        kinds = set(map(type, values))
        # Looking at each item costs far more than these, which run at the speed of C.
        if kinds <= _PLAIN or (kinds == {int} and min(values) > -_BIG and max(values) < _BIG):
            return list(values)
        return [self._plain(value) for value in values]

    def _in_order(self, values: Any) -> list[Any]:
        if set(map(type, values)) in ({int}, {str}):
            return sorted(values)
        settings = self._names, self._scientific, self._depth
        return sorted(values, key=lambda value: _Writer(*settings).dump(value))

    def _by_parts(self, value: Any) -> Any:
        cls = type(value)
        package = package_of(cls)
        if package in table.SCIENTIFIC and not self._scientific:
            if not _is_numpy_number(value):
                raise Unfit(f"{package}'s {cls.__name__} needs the runtime python-scientific")
            return self._plain(value.item())
        if package in _PACKAGES:
            self._names.packages.add(package)
        kind = table.for_type(cls)
        parts = (kind.name, *kind.split(value)) if kind else objects.split(value, self._names)
        return {MARK: [self._plain(part) for part in parts]}


def _is_numpy_number(value: Any) -> bool:
    """Say whether this is one of numpy's scalars, and one of Python's types can stand for it."""
    if not any(base.__name__ == "generic" for base in type(value).__mro__):
        return False
    is_bare_count = value.dtype.kind in "mM" and type(value.item()) is int
    return value.dtype.char not in "gGV" and not is_bare_count


def _place(trail: list[Any]) -> str:
    """Say how one gets from the first of these values to the last. Some are parts that we made."""
    place, outer = "", trail[0] if trail else None
    for inner in trail[1:]:
        if step := _step(outer, inner):
            place, outer = place + step, inner
    return place if len(place) <= _LONGEST_PLACE else f"...{place[-_LONGEST_PLACE:]}"


def _step(outer: Any, inner: object) -> str | None:
    if isinstance(outer, dict):
        steps = (f"[{key!r:.40}]" for key, held in dict.items(outer) if held is inner)
    elif isinstance(outer, list | tuple | deque):
        steps = (f"[{index}]" for index, held in enumerate(outer) if held is inner)
    else:
        steps = (f".{name}" for name, held in state_of(outer).items() if held is inner)
    return next(steps, None)
