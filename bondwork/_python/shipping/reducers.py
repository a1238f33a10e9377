"""How to pickle what `pickle` would refuse, or would get wrong for another Python's use.

Each function answers as `Pickler.reducer_override` does.
"""

import functools
import pickle
import struct
import sys
from enum import Enum
from io import BytesIO, IOBase
from types import (
    BuiltinFunctionType,
    CellType,
    FunctionType,
    MappingProxyType,
    MethodType,
    ModuleType,
)
from typing import Any, ForwardRef, NewType, TypeVar

from bondwork._python.guest import rebuild
from bondwork._python.shipping import definitions
from bondwork._python.shipping.definitions import Unsendable
from bondwork._python.shipping.own_files import are_own

_CACHED: type = type(functools.cache(len))
_GENERATORS = ("random", "numpy.random")  # Their functions are methods of a hidden object.
# A copy of these would not do. Above all, the user's variables must not leave the machine.
_SINGULAR = [
    *(("os", name) for name in ("environ", "environb")),
    *(("sys", name) for name in ("stdin", "stdout", "stderr")),
    *(("dataclasses", name) for name in ("KW_ONLY", "MISSING", "_HAS_DEFAULT_FACTORY")),
]


def reduce_value(value: Any) -> Any:
    kind: type = type(value)
    if kind is CellType:
        try:
            return rebuild.cell, (), (value.cell_contents,), None, None, rebuild.fill_cell
        except ValueError:
            return rebuild.cell, ()
    if kind is _CACHED and are_own(getattr(value.__wrapped__, "__globals__", {})):
        return rebuild.cached, (value.__wrapped__, value.cache_parameters())
    if kind is TypeVar:
        return rebuild.type_variable, (value.__name__,)
    if kind is NewType:
        return NewType, (value.__name__, value.__supertype__)
    if kind is ForwardRef:
        return rebuild.forward_reference, (value.__forward_arg__,)
    if kind is struct.Struct:
        return rebuild.packer, (value.format,)
    if kind is MappingProxyType:
        return rebuild.read_only, (dict(value),)
    names = _SINGULAR
    if kind in (MethodType, BuiltinFunctionType):
        names = [(module, value.__name__) for module in _GENERATORS]
    for module, name in names:
        if look_up(module, name) is value:
            return rebuild.library_value, (module, name)
    if issubclass(kind, IOBase) and not hasattr(value, "getvalue"):
        raise Unsendable("it holds an open file: read it first, or give it in Program(files=)")
    return NotImplemented


def try_pickling(value: object) -> None:
    """Raises if the value itself cannot be sent, whatever the code in it."""
    _Shallow(BytesIO()).dump(value)


def is_picklable(value: object) -> bool:
    try:
        try_pickling(value)
    except Exception:
        return False
    return True


class _Shallow(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, FunctionType) and "<locals>" in value.__qualname__:
            require_own_or_wrapper(value)
        if isinstance(value, FunctionType | type | ModuleType) and value is not str:
            return str, ()
        return reduce_value(value)


def require_own_or_wrapper(function: FunctionType) -> None:
    """A decorator's wrapper can go as source. A library's other closures hold its inner state."""
    if not are_own(function.__globals__) and "__wrapped__" not in vars(function):
        raise Unsendable(f"it holds {function.__qualname__}, which a library made")


def by_public_name(value: FunctionType | type) -> Any:
    """A library's private modules differ between its versions, as `pathlib._local` does."""
    public, private, _ = str(value.__module__).partition("._")
    if private and public in sys.modules and vars(sys.modules[public]).get(value.__name__) is value:
        return rebuild.library_value, (public, value.__name__)
    return NotImplemented


def look_up(module: str | None, qualified: str) -> object:
    found: object = sys.modules.get(module or "")
    for name in qualified.split("."):
        found = getattr(found, name, None)
    return found


def reduce_made_class(cls: Any, names: dict[str, Any]) -> Any:
    """For a named tuple or an enum that a call made, which has no class statement; else None."""
    is_tuple = cls.__bases__ == (tuple,) and "_fields" in vars(cls)
    if not is_tuple and not issubclass(cls, Enum):
        return None
    if definitions.has_statement(cls, names):
        return None
    if is_tuple:
        defaults = tuple(cls._field_defaults.values())
        return rebuild.named_tuple, (cls.__name__, cls._fields, defaults)
    members = [(name, member.value) for name, member in cls.__members__.items()]
    return functools.partial(cls.__bases__[-1], type=_mixed_in(cls)), (cls.__name__, members)


def _mixed_in(cls: type) -> type | None:
    return cls.__bases__[0] if len(cls.__bases__) > 1 else None
