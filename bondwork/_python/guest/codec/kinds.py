"""Defines a row of the table of types, and the bounds that hold for a stranger's bytes."""

from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from operator import eq
from typing import Any, NamedTuple

_FREE_EFFORT, _EFFORT_PER_BYTE = 1 << 22, 16
_MOST_COLLISIONS = 256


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

    def spend(self, effort: int) -> None:
        """Count memory or steps that the bytes ask for and do not hold themselves."""
        self._left -= max(effort, 0)
        require(self._left >= 0, "reading it would take too much time or memory")

    def keys(self, keys: Iterable[object], *_: object) -> None:
        """Refuse keys with which filling a hash table would take quadratic time."""
        hashes = sorted(map(hash, keys))
        is_crowded = any(map(eq, hashes, islice(hashes, _MOST_COLLISIONS, None)))
        require(not is_crowded, f"more than {_MOST_COLLISIONS} keys have the same hash")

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
