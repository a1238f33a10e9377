"""Copies an instance of one of the user's classes as it is, without its constructor.

`pickle` would call `__new__`, and often `__init__`, `__getattr__` or `__setitem__`, which may give
another object than the one here. A class that says how it wants to be pickled has its way.
"""

import copyreg
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from functools import partial
from types import MemberDescriptorType
from typing import Any

from bondwork._python.guest import classes
from bondwork._python.shipping.libraries import is_written_in_python

SCALARS = (str, bytes, int, float, complex, bool, type(None))
_HOOKS = ("__reduce__", "__reduce_ex__", "__getstate__", "__setstate__")


def reducer_for(kind: type) -> Callable[[Any], Any]:
    if kind in copyreg.dispatch_table:
        return lambda _: NotImplemented
    written = filter(is_written_in_python, kind.__mro__)
    hooks = [vars(cls)[name] for cls in written for name in _HOOKS if name in vars(cls)]
    hooks = [hook for hook in hooks if getattr(hook, "__module__", "") != "dataclasses"]
    copy = copier_for(kind)
    return partial(_as_it_wishes, copy) if hooks and not issubclass(kind, Enum) else copy


def copier_for(kind: type) -> Callable[[Any], Any]:
    written = [cls for cls in kind.__mro__ if is_written_in_python(cls)]
    slots = {
        name: held
        for cls in reversed(written)
        for name, held in vars(cls).items()
        if type(held) is MemberDescriptorType and held.__objclass__ is cls
    }
    return partial(_copy, next(cls for cls in kind.__mro__ if cls not in written), slots)


def _as_it_wishes(copy: Callable[[Any], Any], value: Any) -> Any:
    reduced = value.__reduce_ex__(4)
    return copy(value) if isinstance(reduced, str) else reduced  # A name would lead nowhere.


def _copy(base: Any, descriptors: dict[str, Any], value: Any) -> Any:
    if (contents := _contents(base, value)) is None:
        return NotImplemented
    arguments, items, pairs = contents
    attributes, slots, early = None, {}, {}
    with suppress(AttributeError):
        attributes = object.__getattribute__(value, "__dict__")
    for name, descriptor in descriptors.items():
        with suppress(AttributeError):
            slots[name] = descriptor.__get__(value)
    # In a cycle it may be put in a set before it is whole.
    hashing: object = type(value).__hash__
    if hashing not in (None, object.__hash__):
        held = {**(attributes or {}), **slots}
        early = {name: part for name, part in held.items() if type(part) in SCALARS}
    state = base, list(items or ()), list(pairs or ()), attributes, slots
    return classes.instance, (type(value), base, arguments, early), state, None, None, classes.fill


def _contents(base: Any, value: Any) -> tuple[Any, Any, Any] | None:
    """Return what the built-in part holds: its constructor's arguments, items and pairs."""
    if base is object:
        return (), (), ()
    if base is list:
        return (), list.__iter__(value), ()
    if base is dict:
        return (), (), dict.items(value)
    if base is property:
        return (value.fget, value.fset, value.fdel), (), ()
    if base in (staticmethod, classmethod):
        return (value.__func__,), (), ()
    if "__getnewargs__" in vars(base):
        return base.__getnewargs__(value), (), ()
    if base.__reduce__ is object.__reduce__:
        return None
    reduced: list[Any] = [*base.__reduce__(value), None, None, None]
    make, arguments, state, items, pairs = reduced[:5]
    has_more = state is not None and "__setstate__" in vars(base) and base is not BaseException
    return (arguments, items, pairs) if make is type(value) and not has_more else None
