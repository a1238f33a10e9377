"""A call notes the variables that its functions use, since the program may change them.

A function is packed later than it is submitted, and only once for many calls. Packing at each
`submit` would be dear, so this looks only at what each variable holds, and into small collections.
"""

import dis
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from operator import is_
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

from bondwork._python import analysis
from bondwork._python.shipping.own_files import are_own, is_users
from bondwork._python.shipping.reducers import CACHED

Variable = tuple[FunctionType, str]
"""The function uses this name, of a global or of its closure. An attribute follows a dot."""
_MOST_ITEMS = 64
_UNSET = object()
_LOADS = "LOAD_GLOBAL", "LOAD_DEREF"
_CODE = FunctionType, type, staticmethod, classmethod, CACHED


class Noted(NamedTuple):
    held: Any
    then: Any
    """This is a shallow copy of a small collection, or else the same object."""

    def is_still(self, value: Any) -> bool:
        if value is not self.held or value is self.then:
            return value is self.held
        now, then = _members(value.copy()), _members(self.then)
        return len(now) == len(then) and all(map(is_, now, then))


def note(code: Iterable[object]) -> dict[Variable, Noted]:
    """Follow the user's functions and classes among `code` to the others that they use."""
    noted: dict[Variable, Noted] = {}
    waiting, seen = list(code), set()
    for each in waiting:  # The list grows.
        if not issubclass(type(each), _CODE) or id(each) in seen:
            continue
        seen.add(id(each))
        if isinstance(each, type):
            waiting += [*each.__bases__, *vars(each).values()] if is_users(each) else ()
            continue
        waiting.append(getattr(each, "__wrapped__", None))
        if isinstance(each, FunctionType) and are_own(each.__globals__):
            for name in _names(each.__code__):
                if (value := _value(each, name)) is not _UNSET:
                    is_small = type(value) in (list, dict, set) and len(value) <= _MOST_ITEMS
                    noted[each, name] = Noted(value, value.copy() if is_small else value)
                    waiting.append(value)
    return noted


def changed(noted: dict[Variable, Noted]) -> Iterator[Variable]:
    return (variable for variable, own in noted.items() if not own.is_still(_value(*variable)))


@lru_cache(maxsize=4096)
def _names(code: CodeType) -> tuple[str, ...]:
    """The attributes come last, since they must be restored after the variables that hold them."""
    names = *code.co_freevars, *analysis.global_names(code)
    return *names, *sorted({f"{name}.{part}" for name, part in _attributes(code) if name in names})


def _attributes(code: CodeType) -> Iterator[tuple[str, str]]:
    steps = (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    for first, second in pairwise(steps):
        if first.opname in _LOADS and second.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            yield first.argval, second.argval
    for part in code.co_consts:
        if isinstance(part, CodeType):
            yield from _attributes(part)


def _has_own_attributes(value: Any) -> bool:
    if type(value) is ModuleType:
        return are_own(vars(value))
    return type(value) in (SimpleNamespace, Namespace) or is_users(value)


def _value(function: FunctionType, name: str) -> Any:
    name, _, attribute = name.partition(".")
    if attribute:
        owner = _value(function, name)
        found = getattr(owner, "__dict__", {}) if _has_own_attributes(owner) else {}
        return found.get(attribute, _UNSET)
    if name not in (free := function.__code__.co_freevars):
        return function.__globals__.get(name, _UNSET)
    with suppress(ValueError):  # The cell is empty.
        return (function.__closure__ or ())[free.index(name)].cell_contents
    return _UNSET


def _members(collection: Any) -> list[object]:
    return [*collection, *collection.values()] if type(collection) is dict else list(collection)
