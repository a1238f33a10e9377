"""Defines a row of the table of types, and the bounds that hold for a stranger's bytes."""

import time
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

_FREE_EFFORT, _EFFORT_PER_BYTE = 1 << 22, 16
_FREE_SECONDS, _SECONDS_PER_BYTE = 0.5, 2e-6
_KEYS_AT_ONCE = 16
_LONGEST_BESIDE_DECIMALS = 1 << 15
_TOO_DEAR = "reading it would take too much time or memory"


class Unfit(TypeError):
    """A value cannot be written, or bytes are not a value."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.trail: list[object] = []
        """The writer lists here the value at fault, then each value around it."""


class Guard:
    """Keeps the work of reading a stranger's bytes in proportion to their size."""

    def __init__(self, size: int, models: bool) -> None:
        self._left, self.models = _FREE_EFFORT + _EFFORT_PER_BYTE * size, models
        self._seconds = _FREE_SECONDS + _SECONDS_PER_BYTE * size
        self._has_decimal = self._has_long_number = False

    def spend(self, effort: int) -> None:
        """Count memory or steps that the bytes ask for and do not hold themselves."""
        self._left -= max(effort, 0)
        require(self._left >= 0, _TOO_DEAR)

    def keys(self, keys: list[object], *_: object) -> None:
        """Refuse keys with which filling a hash table would take quadratic time.

        Keys can be made to collide in too many ways to count, so this times a trial of both tables.
        """
        if self._has_decimal and self._has_long_number:  # One comparison of these can take hours.
            require(all(a != b for a, b in pairwise(sorted(map(hash, keys)))), _TOO_DEAR)
        as_set: set[object] = set()
        as_dict: dict[object, object] = {}
        deadline = time.thread_time() + self._seconds
        for start in range(0, len(keys), _KEYS_AT_ONCE):
            as_set.update(some := keys[start : start + _KEYS_AT_ONCE])
            as_dict.update(zip(some, some, strict=True))
            self._seconds = deadline - time.thread_time()
            require(self._seconds >= 0, _TOO_DEAR)

    def decimal(self, _: str) -> None:
        self._has_decimal = True

    def integer(self, digits: str) -> None:
        self._has_long_number |= len(digits) > _LONGEST_BESIDE_DECIMALS

    def numbers(self, *numbers: int) -> None:
        """Count the cost of dividing these by each other, which is quadratic."""
        lengths = sorted(number.bit_length() for number in numbers)
        self.spend(lengths[-1] * lengths[-2] >> 13)

    def model(self) -> None:
        require(self.models, "a scikit-learn model comes back only with trust_models=True")


class Kind(NamedTuple):
    """Says how values of one type are taken apart into simpler values, and made from them."""

    cls: type
    split: Callable[[Any], Sequence[object]]
    build: Callable[..., object]
    parts: Sequence[object]
    """Each part of a stranger's must have this type, or one of a tuple, or be a list of `[T]`."""
    check: Callable[..., object] | None = None
    """This gets a `Guard` and a stranger's parts, and raises if `build` is not safe for them."""
    name: str = ""
    """The default is made from the class's name."""
    has_variants: bool = False
    """If true, the row also serves the subclasses that the class's own library defines."""


def require(condition: object, reason: str) -> None:
    if not condition:
        raise Unfit(reason)


def require_parts(parts: Sequence[object], wanted: Sequence[object]) -> None:
    is_sound = len(parts) <= len(wanted) and all(map(_fits, parts, wanted))
    require(is_sound, "one of its parts has the wrong type")


def _fits(part: object, wanted: Any) -> bool:
    if type(part) is wanted or wanted is object:
        return True
    if type(wanted) is tuple:
        return any(_fits(part, each) for each in wanted)
    if type(wanted) is list:
        return type(part) is list and all(_fits(item, wanted[0]) for item in part)
    # A subclass of a built-in type may be the user's, with methods that `build` would call. A
    # masked array would hide some of its numbers from a library's check of their bounds.
    is_exact = wanted.__module__ == "builtins" or wanted.__name__ == "ndarray"
    return not is_exact and issubclass(type(part), wanted)


def package_of(cls: type) -> str:
    return str(cls.__module__).partition(".")[0]
