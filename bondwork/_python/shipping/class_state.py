"""What a class holds now that running its statement again would not give it, or would repeat."""

import pickle
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from io import BytesIO
from types import FunctionType, ModuleType
from typing import Any

from bondwork._python.shipping import analysis, definitions
from bondwork._python.shipping.own_files import are_own
from bondwork._python.shipping.reducers import is_picklable, reduce_value

_DATA = (str, bytes, int, float, complex, bool, type(None), tuple, list, dict, set, frozenset)


def attributes(cls: type) -> Iterator[tuple[str, object]]:
    """Those that may have been set since. One that cannot be sent is left to the statement."""
    if issubclass(cls, Enum):
        return
    for name, value in vars(cls).items():
        if _is_added(value):
            yield name, value
        elif name.startswith("__") or hasattr(type(value), "__get__") or _is_inner(value, cls):
            continue
        elif type(value) in _DATA or is_picklable(value):
            yield name, value


def defaults(cls: type) -> Iterator[tuple[str, tuple[object, object]]]:
    """By method, the default arguments as they were worked out when the class was made.

    A dataclass's and a named tuple's defaults are those of a method that was generated for it.
    """
    own = set(definitions.methods_of(cls))
    for name, member in vars(cls).items():
        function = _unwrapped(member)
        if isinstance(function, FunctionType) and (
            function in own or (name in ("__init__", "__new__") and not issubclass(cls, Enum))
        ):
            values = function.__defaults__, function.__kwdefaults__
            if any(values) and is_picklable(values):
                yield name, values


def registers(hook: object, cls: type) -> bool:
    """Whether a decorator or an `__init_subclass__` keeps `cls` in a variable that it uses."""
    with suppress(Exception):  # What cannot be pickled is reported when it is sent.
        try:
            _Search(cls).dump(hook)
        except _Found:
            return True
    return False


def registering_bases(cls: type) -> list[type]:
    """Those whose own `__init_subclass__` has put `cls` in a variable or in an attribute."""
    return [
        base
        for base in cls.__mro__[1:]
        if isinstance(hook := _unwrapped(vars(base).get("__init_subclass__")), FunctionType)
        and are_own(hook.__globals__)
        and registers((hook, dict(attributes(base))), cls)
    ]


def _unwrapped(member: object) -> object:
    return member.__func__ if isinstance(member, staticmethod | classmethod) else member


def _is_added(value: object) -> bool:
    """Whether it is a function of the user's that was written outside any class."""
    if not isinstance(value, FunctionType):
        return False
    return "." not in value.__code__.co_qualname and are_own(value.__globals__)


def _is_inner(value: object, cls: type) -> bool:
    return isinstance(value, type) and value.__qualname__.startswith(f"{cls.__qualname__}.")


class _Found(Exception):
    pass


class _Search(pickle.Pickler):
    """Goes through data, and through the variables of the user's functions, but into no class."""

    def __init__(self, wanted: type) -> None:
        super().__init__(BytesIO())
        self._wanted = wanted

    def reducer_override(self, value: Any) -> Any:
        if value is self._wanted:
            raise _Found
        if isinstance(value, FunctionType) and are_own(value.__globals__):
            used = list(map(value.__globals__.get, analysis.global_names(value.__code__)))
            return str, (), (used, value.__closure__)
        if isinstance(value, FunctionType | type | ModuleType) and value is not str:
            return str, ()
        return reduce_value(value)
