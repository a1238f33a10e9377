"""Says how to pickle what `pickle` would refuse, or would get wrong for another Python's use."""

import contextvars
import dataclasses
import functools
import gc
import pickle
import struct
import threading
import typing
import weakref
from collections.abc import Callable
from io import BytesIO, IOBase
from types import FunctionType, MappingProxyType, ModuleType
from typing import Any

from bondwork._python.guest import classes, rebuild
from bondwork._python.shipping.classes import Reduced
from bondwork._python.shipping.definitions import Unsendable
from bondwork._python.shipping.instances import SCALARS

CACHED: type = type(functools.cache(len))
_FIELD = ("name", "type", "default", "default_factory", "repr", "hash", "init", "compare")


def reduce_value(value: Any) -> Any:
    """Answer as `Pickler.reducer_override` does."""
    kind = type(value)
    if kind in _REDUCERS:
        return _REDUCERS[kind](value)
    if issubclass(kind, IOBase) and not hasattr(value, "getvalue"):
        raise Unsendable("it holds an open file: read it first, or give it in Program(files=)")
    return NotImplemented


def is_picklable(value: object) -> bool:
    """Tell whether the value itself can be sent, whatever the code in it."""
    try:
        _Shallow(BytesIO()).dump(value)
    except Exception:
        return False
    return True


class _Shallow(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, FunctionType | type | ModuleType) and value is not str:
            return str, ()
        return reduce_value(value)


def cache_entries(cache: Any) -> list[tuple[tuple[Any, ...], dict[str, Any], object]]:
    """List the arguments, keywords and value of each call with plain arguments that it remembers.

    Only the garbage collector shows them: for a bounded cache, three objects for each entry.
    """
    info, held = cache.cache_info(), gc.get_referents(cache)[1:]
    if info.maxsize is None:
        pairs = list(held[0].items())
    else:
        pairs = [(held[3 * at], held[3 * at + 1]) for at in range(info.currsize)]
    mark, is_typed = [p for p in held if type(p) is object][-1], cache.cache_parameters()["typed"]
    entries: list[tuple[tuple[Any, ...], dict[str, Any], object]] = []
    for key, value in pairs:
        parts = key if type(key) is tuple else (key,)
        count = next((at for at, part in enumerate(parts) if part is mark), None)
        if count is None:
            arguments, words = parts[: len(parts) // (1 + is_typed)], ()
        else:
            size = (len(parts) - 2 * count - 1) // 3 * 2 if is_typed else len(parts)
            arguments, words = parts[:count], parts[count + 1 :][:size]
        if _is_plain((arguments, words)):
            entries.append((arguments, dict(zip(words[::2], words[1::2], strict=True)), value))
    return entries


def _is_plain(value: Any) -> bool:
    return type(value) in SCALARS or (type(value) is tuple and all(map(_is_plain, value)))


def _made(module: str, name: str, *arguments: object, **keywords: object) -> tuple[Any, ...]:
    return rebuild.call, (Reduced(rebuild.library_value, (module, name)), arguments, keywords)


def _type_variable(value: Any) -> tuple[Any, ...]:
    variance = {"covariant": value.__covariant__, "contravariant": value.__contravariant__}
    return _made("typing", type(value).__name__, value.__name__, **variance)


def _field(field: Any) -> tuple[Any, ...]:
    names = *_FIELD, "metadata", "kw_only", "_field_type"
    return classes.dataclass_field, ({name: getattr(field, name) for name in names},)


def _context_variable(variable: contextvars.ContextVar[Any]) -> tuple[Any, ...]:
    try:
        return _made("contextvars", "ContextVar", variable.name, default=variable.get())
    except LookupError:
        return _made("contextvars", "ContextVar", variable.name)


def _weak_mapping(mapping: Any) -> tuple[Any, ...]:
    return type(mapping), (), None, None, iter(list(mapping.items()))


def _weak_reference(reference: Any) -> tuple[Any, ...]:
    if (target := reference()) is None:
        raise Unsendable("it holds a weak reference to something that is gone")
    return weakref.ref, (target,)


_REDUCERS: dict[Any, Callable[[Any], Any]] = {
    property: lambda held: (property, (held.fget, held.fset, held.fdel, held.__doc__)),
    staticmethod: lambda held: (staticmethod, (held.__func__,)),
    classmethod: lambda held: (classmethod, (held.__func__,)),
    functools.cached_property: lambda held: (type(held), (held.func,), {"attrname": held.attrname}),
    functools.partialmethod: lambda held: _made(
        "functools", "partialmethod", held.func, *held.args, **held.keywords
    ),
    functools.singledispatchmethod: lambda held: (
        *(type(held), (held.func,)),
        {"dispatcher": held.dispatcher},
    ),
    dataclasses.Field: _field,
    MappingProxyType: lambda held: _made("types", "MappingProxyType", dict(held)),
    struct.Struct: lambda held: _made("struct", "Struct", held.format),
    typing.TypeVar: _type_variable,
    typing.ParamSpec: _type_variable,
    typing.TypeVarTuple: lambda held: _made("typing", "TypeVarTuple", held.__name__),
    typing.NewType: lambda held: _made("typing", "NewType", held.__name__, held.__supertype__),
    typing.ForwardRef: lambda held: _made("typing", "ForwardRef", held.__forward_arg__),
    getattr(typing, "TypeAliasType", None): lambda held: _made(
        "typing", "TypeAliasType", held.__name__, object, type_params=held.__type_params__
    ),
    # A task has one thread, so it gets a free lock and this thread's variables.
    type(threading.Lock()): lambda _: _made("threading", "Lock"),
    type(threading.RLock()): lambda _: _made("threading", "RLock"),
    threading.local: lambda held: (*_made("threading", "local"), (None, dict(vars(held)))),
    contextvars.ContextVar: _context_variable,
    weakref.ref: _weak_reference,
    weakref.WeakKeyDictionary: _weak_mapping,
    weakref.WeakValueDictionary: _weak_mapping,
    weakref.WeakSet: lambda held: (weakref.WeakSet, (list(held),)),
}
