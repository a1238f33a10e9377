"""Reads and sets an object's attributes without running any code of its class."""

from contextlib import suppress
from functools import lru_cache
from types import FunctionType, MemberDescriptorType, MethodDescriptorType
from typing import Any, TypeVar

_T = TypeVar("_T")
_METHODS = (FunctionType, MethodDescriptorType, classmethod, staticmethod)
# Of the built-in exceptions' fields, these may hold any value. C code relies on the others' types.
_FIELDS = ("errno", "strerror", "filename", "filename2", "name", "path", "msg")


def state_of(value: object) -> dict[str, object]:
    state: dict[str, object] = {}
    with suppress(AttributeError):
        state |= object.__getattribute__(value, "__dict__")
    state.pop("__orig_class__", None)  # `Box[int]()` leaves this note for type checkers.
    cls: type = type(value)
    for name, slot in _slots(cls).items():
        with suppress(AttributeError):
            held = slot.__get__(value)
            if held is not None or slot.__objclass__.__module__ != "builtins":
                state[name] = held
    return state


def set_state(made: _T, state: dict[str, object]) -> _T:
    cls: type = type(made)
    slots = _slots(cls)
    for name, value in state.items():
        if name in slots:
            slots[name].__set__(made, value)
        else:
            object.__getattribute__(made, "__dict__")[name] = value
    return made


def is_data(cls: type, name: object) -> bool:
    """Say whether an attribute of this name would hide no method and none of Python's own."""
    if type(name) is not str or (name.startswith("__") and name.endswith("__")):
        return False
    found = next((vars(each)[name] for each in cls.__mro__ if name in vars(each)), None)
    return not isinstance(found, _METHODS)


@lru_cache(maxsize=1024)
def _slots(cls: type) -> dict[str, Any]:
    return {
        name: member
        for each in reversed(cls.__mro__)
        for name, member in vars(each).items()
        if type(member) is MemberDescriptorType
        and (each.__module__ != "builtins" or name in _FIELDS)
    }
