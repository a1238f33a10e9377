"""Takes a loaded class apart into an empty class and its members, for `guest.classes`."""

import abc
import collections.abc
import dataclasses
import inspect
import numbers
import sys
from collections.abc import Iterator, Sequence
from enum import Enum
from types import FunctionType, GetSetDescriptorType, MemberDescriptorType
from typing import Any

from bondwork._python.guest import classes, rebuild

Call = tuple[Any, ...]
"""This is a function of the guest, followed by its arguments."""

# Python keeps these for itself, in another way in each version.
_BOOKKEEPING = {
    *("__module__", "__doc__", "__slotnames__", "__firstlineno__", "__static_attributes__"),
    *("__annotations__", "__annotate__", "__annotate_func__", "__annotations_cache__"),
    *("_abc_impl", "__protocol_attrs__", "__non_callable_proto_members__"),
    *("__callable_proto_members_only__", "_new_member_", "_use_args_"),
    *("_member_names_", "_member_map_", "_value2member_map_", "_hashable_values_"),
    *("_unhashable_values_", "_unhashable_values_map_"),
}
_GENERATING = ("collections.namedtuple.", "typing.Protocol.", "typing._proto_hook", "namedtuple_")
_STANDARD_ABCS = [
    held
    for module in (collections.abc, numbers)
    for held in vars(module).values()
    if isinstance(held, abc.ABCMeta)
]


def reduce_empty(cls: Any, elders: Sequence[type]) -> tuple[Any, ...]:
    body = {"__module__": cls.__module__, "__qualname__": cls.__qualname__}
    body |= {name: vars(cls)[name] for name in ("__doc__", "__orig_bases__") if name in vars(cls)}
    if _is_named_tuple(cls):
        body["__parameters__"] = getattr(cls, "__parameters__", ())
        return classes.named_tuple, (cls.__name__, cls._fields, cls.__bases__, body)
    if "__slots__" in vars(cls):
        body["__slots__"] = tuple(name for name in vars(cls) if _is_slot(cls, name))
    if annotations_of(cls):
        body["__annotations__"] = {}
    bases = cls.__bases__
    if type(cls).__name__ == "_TypedDictMeta":  # It adds `dict` itself.
        bases = tuple(base for base in bases if base is not dict)
    return classes.empty_class, (type(cls), cls.__name__, bases, body, elders)


def members(cls: Any) -> Iterator[tuple[str, Call]]:
    """Yield each step that fills the empty class, with the name of what it adds."""
    listed = cls._member_map_ if issubclass(cls, Enum) else {}
    for name, value in list(vars(cls).items()):
        is_made_anew = name in _BOOKKEEPING or _is_slot(cls, name) or _is_generated(value)
        if not is_made_anew and name not in listed:
            yield name, (rebuild.bind, cls, name, value)
    if annotations := annotations_of(cls):
        yield "an annotation", (rebuild.bind, cls, "__annotations__", annotations)
    if listed:
        yield "a member", (classes.list_members, cls, listed, cls._value2member_map_)
    if _is_named_tuple(cls) and _is_generated(vars(cls)["__new__"]):
        new = Reduced(getattr, (cls, "__new__"))
        yield "a default", (rebuild.bind, new, "__defaults__", cls.__new__.__defaults__)
    if vars(cls).get("_is_protocol"):
        yield "a member", (classes.finish_protocol, cls)
    for virtual in _registered(cls) if isinstance(cls, abc.ABCMeta) else ():
        yield virtual.__name__, (abc.ABCMeta.register, cls, virtual)
    for base in _STANDARD_ABCS:
        if any(cls is virtual() for virtual in vars(abc)["_get_dump"](base)[0]):
            yield base.__name__, (abc.ABCMeta.register, base, cls)


def annotations_of(holder: Any) -> dict[str, Any]:
    try:
        return inspect.get_annotations(holder)
    except NameError:  # From Python 3.14 on, they are worked out only when they are read.
        library = sys.modules["annotationlib"]
        return dict(library.get_annotations(holder, format=library.Format.STRING))


class Reduced:
    """This stands for what a call in the sandbox returns. The call is made once."""

    def __init__(self, make: Any, arguments: tuple[Any, ...]) -> None:
        self._call = make, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


def is_dataclass_method(function: Any) -> bool:
    """Tell whether `dataclasses` generated it, so that it has no source."""
    if function.__globals__.get("__name__") in ("dataclasses", "reprlib"):
        function = getattr(function, "__wrapped__", function)
    return type(function) is FunctionType and "__create_fn__." in function.__code__.co_qualname


def dataclass_methods(cls: Any) -> Reduced:
    """Return what becomes a dictionary of the generated methods in the sandbox."""
    fields, has_slots = [], "__slots__" in vars(cls)
    for name, field in cls.__dataclass_fields__.items():
        if field._field_type.name != "_FIELD_CLASSVAR":
            flags = {flag: getattr(field, flag) for flag in ("init", "repr", "hash", "compare")}
            flags["kw_only"] = field.kw_only is True
            has_default = field.default is not dataclasses.MISSING
            has_factory = field.default_factory is not dataclasses.MISSING
            # With slots, `__init__` sets even a default that is none of its arguments.
            has_factory |= has_default and has_slots and not field.init
            is_stored = field._field_type.name == "_FIELD"
            fields.append((name, is_stored, has_default, has_factory, flags))
    given = cls.__dataclass_params__
    options = {name: getattr(given, name) for name in ("init", "repr", "eq", "order", "frozen")}
    options["unsafe_hash"] = given.unsafe_hash or given.frozen
    return Reduced(classes.dataclass_methods, (cls, fields, options, hasattr(cls, "__post_init__")))


def _is_named_tuple(cls: type) -> bool:
    return tuple in cls.__bases__ and {"_fields", "_field_defaults"} <= vars(cls).keys()


def _is_slot(cls: type, name: str) -> bool:
    held: Any = vars(cls)[name]
    is_descriptor = type(held) in (MemberDescriptorType, GetSetDescriptorType)
    return is_descriptor and held.__objclass__ is cls and held.__name__ == name


def _is_generated(member: Any) -> bool:
    """Tell whether making the empty named tuple or protocol gives it this member."""
    if type(member) in (staticmethod, classmethod):
        member = member.__func__
    if type(member) is not FunctionType:
        return type(member).__name__ == "_tuplegetter"
    home = member.__globals__.get("__name__")
    return f"{home}.{member.__code__.co_qualname}".startswith(_GENERATING)


def _registered(cls: type) -> list[type]:
    found = [virtual() for virtual in vars(abc)["_get_dump"](cls)[0]]
    return sorted(filter(None, found), key=lambda held: (held.__module__, held.__qualname__))
