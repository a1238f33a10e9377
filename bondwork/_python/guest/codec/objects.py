"""Takes apart and rebuilds the instances of a class that is known by its name.

An instance is its class, the built-in value that it extends, and its attributes. Rebuilding one
calls nothing that the class defines: no `__new__`, `__init__`, `__setattr__` or `__setstate__`.
Only scikit-learn's own classes restore themselves, which is one reason why models are opt-in.
"""

from collections import namedtuple
from collections.abc import Callable
from datetime import tzinfo
from enum import Enum, Flag
from functools import cache, lru_cache
from operator import attrgetter, itemgetter, methodcaller
from types import BuiltinFunctionType, FunctionType, MethodDescriptorType, WrapperDescriptorType
from typing import Any

from . import exceptions
from .attributes import is_data, set_state, state_of
from .factories import Sent
from .kinds import Guard, Unfit, package_of, require, require_parts
from .names import Finder, Names, name_of, plain_type, shown
from .table import for_type

# Each of these copies the built-in value out of an instance, whatever a subclass overrides.
_BASES: dict[type, Callable[[Any], object]] = {
    object: lambda _: None,
    int: int.__int__,
    float: float.__float__,
    str: str.__str__,
    bytes: bytes.__bytes__,
    tuple: lambda value: tuple(tuple.__iter__(value)),
    list: list.copy,
    dict: lambda value: dict(dict.items(value)),
    set: set.copy,
    frozenset: frozenset.copy,
}
_CODE = (
    *(type, FunctionType, BuiltinFunctionType, MethodDescriptorType, WrapperDescriptorType),
    *(attrgetter, itemgetter, methodcaller, type(cache(len))),
)
_HOOKS = ("__reduce__", "__reduce_ex__", "__getstate__", "__setstate__", "__del__")
_IS_COMPILED = 1 << 8  # This is the flag of an immutable type.
_MOST_FIELDS, _LONGEST_FLAG, _EFFORT_OF_A_CLASS = 1000, 4096, 1 << 12


def split(value: Any, names: Names) -> tuple[object, ...]:
    """Return the kind and the parts of a value whose type has no row in the table."""
    cls: type = type(value)
    if cls is Sent:
        return "factory", names.add(value.factory)
    if isinstance(value, _CODE) or _is_numpy_function(value):
        name = name_of(value)
        return "named", name if plain_type(name) is value else names.add(value)
    if isinstance(value, Enum):
        return "member", names.add(cls), value._value_ if isinstance(value, Flag) else value._name_
    if isinstance(value, BaseException):
        return "exception", *exceptions.split(value, names)
    content = _BASES[_base_of(cls)](value)
    state = _sklearn().state_of(value) if _is_model(cls) else state_of(value)
    return "object", names.add(cls), content, state, *_bare_fields(cls)


class Builder:
    """Rebuilds what `split` took apart. Without a guard, the bytes are trusted."""

    def __init__(self, find: Finder, guard: Guard | None) -> None:
        self._find, self._guard = cache(find) if guard else find, guard
        self._stand_ins: set[object] = set()
        self.kinds: dict[str, tuple[Callable[..., object], list[object]]] = {
            "named": (self._named, [str]),
            "factory": (self._factory, [str]),
            "member": (self._member, [str, (str, int)]),
            "exception": (self._exception, [[str], list, dict, str]),
            "object": (self._object, [str, object, dict, [str]]),
        }

    def _named(self, name: str) -> object:
        if found := plain_type(name):
            return found
        if not self._guard:
            return self._find(name)
        # A model's parameter may be a function, as that of a FunctionTransformer is.
        found_in_model = self._guard.models and (self._find(name) or _sklearn().function(name))
        require(found_in_model, f"{shown(name)} is a function or a class, which cannot come back")
        return found_in_model

    def _factory(self, name: str) -> Sent:
        # Reading a missing key calls the factory, so a server must not be able to name one.
        require(
            not self._guard,
            f"a defaultdict's factory {shown(name)} cannot come back: return a dict",
        )
        return Sent(self._find(name))

    def _member(self, name: str, which: str | int) -> object:
        cls = self._class(name)
        require(issubclass(cls, Enum), f"{shown(name)} is no enum")
        if isinstance(which, str):
            return cls._member_map_[which]
        require(issubclass(cls, Flag) and which.bit_length() <= _LONGEST_FLAG, "it is no flag")
        known = cls._value2member_map_.get(which)
        return vars(Flag)["_missing_"].__func__(cls, which) if known is None else known

    def _exception(self, lineage: list[str], args: list[Any], state: Any, message: str) -> object:
        self._count_class(tuple(lineage))
        return exceptions.build(lineage, args, state, message, self._find)

    def _object(self, name: str, content: Any, state: Any, fields: list[str] | None = None) -> Any:
        if fields is not None and self._find(name) is None:
            self._count_class(key := (name, *fields))
            cls: Any = _stand_in(*key)
        else:
            cls = self._class(name)
        base: Any = _base_of(cls)
        require(not issubclass(cls, Enum), f"{shown(name)} is an enum")
        require_parts([content], [type(None) if base is object else base])
        if base is tuple and hasattr(cls, "_fields"):
            require(len(content) == len(cls._fields), f"{shown(name)} has other fields")
        if base in (object, list, dict, set):
            made = base.__new__(cls)
            if content:
                base.__init__(made, content)
        else:
            made = base.__new__(cls, content)
        if self._guard:
            _check_attributes(cls, state)
        if not _is_model(cls):
            return set_state(made, state)
        if self._guard:
            self._guard.model()
        return _sklearn().restore(made, state)

    def _class(self, name: str) -> Any:
        found = self._find(name)
        if found is None and name.startswith("sklearn.") and self._guard:
            self._guard.model()
            found = _sklearn().model_class(name)
        require(
            isinstance(found, type),
            f"the class {shown(name)} was not sent with the function:"
            " define or import it outside the function, and name it inside",
        )
        return found

    def _count_class(self, key: tuple[str, ...]) -> None:
        if self._guard and key not in self._stand_ins:
            self._stand_ins.add(key)
            self._guard.spend(_EFFORT_OF_A_CLASS * len(key))


@lru_cache(maxsize=1024)
def _base_of(cls: type) -> type:
    """Return the built-in type that a class extends, if its instances are no more than data."""
    base: Any = next(each for each in cls.__mro__ if each in _BASES)
    refusal = f"the type {cls.__name__} cannot be sent"
    require(cls is not object, f"{refusal}, because a copy of one is equal to nothing")
    if issubclass(cls, tzinfo):
        raise Unfit(f"the time zone {cls.__name__} cannot be sent: use a ZoneInfo")
    for each in cls.__mro__:
        if each in _BASES or package_of(each) == "typing":
            continue
        if each.__flags__ & _IS_COMPILED or for_type(each):
            hint = "make a list of it" if hasattr(cls, "__next__") else ""
            hint = hint if each is cls else f"make a plain {each.__name__} of it"
            raise Unfit(f"{refusal}: {hint}" if hint else refusal)
        for hook in _HOOKS:
            maker = str(getattr(vars(each).get(hook), "__module__", "")).partition(".")[0]
            if hook in vars(each) and maker not in ("dataclasses", "sklearn"):
                raise Unfit(f"{refusal}, because it relies on its {hook}")
    try:
        base.__new__(cls)
    except TypeError:  # It has state that only compiled code can see.
        raise Unfit(refusal) from None
    return base  # type: ignore[no-any-return]


def _check_attributes(cls: type, state: dict[object, object]) -> None:
    """Refuse an attribute that would stand in for a method, and so decide what a call does."""
    fields = getattr(cls, "__dataclass_fields__", ())
    for name in state:
        require(name in fields or is_data(cls, name), f"{cls.__name__} has no such attribute")


@lru_cache(maxsize=1024)
def _is_model(cls: type) -> bool:
    return cls.__name__ != "Bunch" and "sklearn" in map(package_of, cls.__mro__)


def _is_numpy_function(value: object) -> bool:
    return callable(value) and package_of(type(value)) == "numpy" and hasattr(value, "__name__")


def _sklearn() -> Any:
    from . import of_sklearn

    return of_sklearn


@lru_cache(maxsize=1024)
def _bare_fields(cls: Any) -> tuple[list[str], ...]:
    """Return the fields of a named tuple that has nothing else, so that any reader can make it."""
    if cls.__bases__ != (tuple,) or "_make" not in vars(cls):
        return ()
    is_bare = all(name.startswith("_") or name in cls._fields for name in vars(cls))
    return (list(cls._fields),) if is_bare else ()


@lru_cache(maxsize=256)
def _stand_in(name: str, *fields: str) -> type:
    require(len(fields) <= _MOST_FIELDS, "a named tuple has too many fields")
    return namedtuple(shown(name).rpartition(".")[2], fields, rename=True)
