"""Reads a value from bytes, which may come from a stranger."""

import json
from io import BytesIO
from itertools import accumulate
from typing import Any

from . import objects, table
from .kinds import Guard, Unfit, require, require_parts
from .names import Finder
from .writer import DEEPEST, MARK

_MOST_BRACKETS = 5 * DEEPEST
_MOST_DIGITS = 4300
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[{]}"))
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)


def loads(
    data: bytes, find: Finder = lambda _: None, *, models: bool = False, trusted: bool = False
) -> Any:
    """Read a value. It can hold only the types of the table, and the classes that `find` gives.

    Unless the bytes are `trusted`, each part is checked before it is used, and scikit-learn's
    objects are refused without `models`.
    """
    stream = BytesIO(data)
    line = stream.readline()
    guard = None if trusted else Guard(len(data), models)
    try:
        if guard and len(line) > _MOST_BRACKETS:
            _check_line(line)
        text = line.decode(errors="surrogatepass")
        hook = _Reader(stream, find, guard).build if MARK in text else None
        # Each NaN must be an object of its own, or those that are keys would become one key.
        return json.loads(text, object_hook=hook, parse_constant=float)
    except Unfit:
        raise
    except ModuleNotFoundError as error:
        raise Unfit(f"reading it needs the package {error.name}") from None
    except Exception as error:  # Each library has errors of its own for parts that do not fit.
        raise Unfit(f"{type(error).__name__}: {error!s:.200}") from None


class _Reader:
    def __init__(self, raw: BytesIO, find: Finder, guard: Guard | None) -> None:
        self._raw, self._guard = raw, guard
        self._objects = objects.Builder(find, guard).kinds

    def build(self, found: dict[str, Any]) -> object:
        made = self._marked(found) if MARK in found else found
        if self._guard and issubclass(type(made), dict):
            _check_mapping(made)
        return made

    def _marked(self, found: dict[str, Any]) -> object:
        require(type(found[MARK]) is list and type(found[MARK][0]) is str, "it has no kind")
        name, *parts = found[MARK]
        if name == "bytes":
            require_parts(parts, [int])
            raw = self._raw.read(*parts)
            require(len(raw) == parts[0], "it is cut short")
            return raw
        if name in self._objects:
            (build, wanted), check = self._objects[name], None
        else:
            if self._guard and name.startswith("sklearn"):
                self._guard.model()
            kind = table.for_name(name)
            build, wanted, check = kind.build, list(kind.parts), kind.check
        if self._guard:
            require_parts(parts, wanted)
            if check:
                check(self._guard, *parts)
        return build(*parts)


def _check_mapping(made: Any) -> None:
    """Refuse what numpy would take for an address in memory, if it were an `__array_interface__`.

    Many objects can give it that name, since a namespace or a series shows its items as attributes.
    """
    is_address = dict.__contains__(made, "typestr") and dict.__contains__(made, "data")
    require(not is_address, "a dict with the keys typestr and data could point into memory")


def _check_line(line: bytes) -> None:
    """Bound what JSON's parser bounds only through settings that any library may have raised."""
    outside_texts = b"".join(line.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"')[::2])
    steps = memoryview(outside_texts.translate(_STEPS, _NOT_BRACKETS)).cast("b")
    require(max(accumulate(steps), default=0) <= _MOST_BRACKETS, "it is nested too deeply")
    is_short = b"0" * (_MOST_DIGITS + 1) not in outside_texts.translate(_ZEROS)
    require(is_short, "a number has too many digits")
