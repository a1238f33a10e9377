"""Makes the user's classes and their instances again, without running any of the user's code.

A class starts empty, so its bases have no `__init_subclass__` yet and its metaclass has no methods.
What Python itself generates for a class differs between versions, so that is generated anew.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from types import FunctionType
from typing import Any

from .rebuild import bind


class Absent:
    """This stands for a class's attribute that could not be sent. It may still be replaced."""

    def __init__(self, reason: str) -> None:
        self._reason = reason

    def __get__(self, *_: object) -> None:
        raise RuntimeError(self._reason)


def empty_class(meta: Any, name: str, bases: tuple[type, ...], body: Any, _elders: object) -> Any:
    """The elders are made first, so that `__subclasses__()` lists them in the same order."""
    namespace = meta.__prepare__(name, bases)
    for key, value in body.items():
        namespace[key] = value
    return meta(name, bases, namespace)


def named_tuple(name: str, fields: Sequence[str], bases: tuple[type, ...], body: Any) -> type:
    import collections

    make: Any = collections.namedtuple
    made: type = make(name, fields, rename=True)
    if bases != made.__bases__:
        made.__bases__ = bases
    for key, value in body.items():
        setattr(made, key, value)
    return made


def list_members(cls: Any, members: dict[str, Any], by_value: dict[object, object]) -> None:
    """Let `enum` enter members that are whole already in its tables."""
    import enum

    before = {name: vars(cls)[name] for name in ("_new_member_", "__init__") if name in vars(cls)}
    bind(cls, "__init__", lambda *_: None)
    for name, member in members.items():
        state = dict(vars(member))
        bind(cls, "_new_member_", lambda *_, whole=member: whole)
        bind(cls, name, entry := vars(enum)["_proto_member"](member._value_))
        entry.__set_name__(cls, name)
        vars(member).update(state)  # An alias has renamed it.
    type.__delattr__(cls, "__init__")
    for name, value in before.items():
        bind(cls, name, value)
    cls._value2member_map_.update(by_value)


def finish_protocol(cls: Any) -> None:
    """Let `typing` note the members, which the class lacked when it was made."""
    import typing

    type(cls).__init__(cls, cls.__name__, cls.__bases__, {})
    if vars(cls).get("_is_runtime_protocol"):
        typing.runtime_checkable(cls)


def dataclass_methods(
    cls: Any, fields: Iterable[tuple[Any, ...]], options: dict[str, bool], has_post_init: bool
) -> dict[str, Any]:
    """Generate a dataclass's methods, on a class with the same fields and none of their values."""
    import dataclasses

    def fresh(name: str) -> object:
        field = cls.__dataclass_fields__[name]
        is_made = field.default is dataclasses.MISSING
        return field.default_factory() if is_made else field.default

    body: Any = {"__annotations__": {}, "__doc__": "-", "__qualname__": cls.__qualname__}
    for name, is_stored, has_default, has_factory, flags in fields:
        body["__annotations__"][name] = object if is_stored else dataclasses.InitVar
        if has_factory:
            flags["default_factory"] = partial(fresh, name)
        elif has_default:
            flags["default"] = None  # `__init__` gets its real defaults as any function does.
        body[name] = dataclasses.field(**flags)
    if has_post_init:
        body["__post_init__"] = None
    twin: type = dataclasses.dataclass(type(cls.__name__, (), body), **options)
    methods = {name: held for name, held in vars(twin).items() if type(held) is FunctionType}
    for name in ("__setattr__", "__delattr__") if options["frozen"] else ():
        for cell in methods[name].__closure__ or ():
            if cell.cell_contents is twin:
                cell.cell_contents = cls
    return methods


def dataclass_field(attributes: dict[str, object]) -> object:
    import dataclasses

    made = dataclasses.field()
    for name, value in attributes.items():
        setattr(made, name, value)
    return made


def instance(cls: type, base: Any, arguments: Sequence[object], early: dict[str, object]) -> object:
    """`base` is the built-in type that the class extends. `early` is what a hash may need."""
    made = base.__new__(cls, *arguments)
    if base.__init__ is not object.__init__:
        base.__init__(made, *arguments)
    if early:
        fill(made, (base, (), (), None, early))
    return made


def fill(made: object, state: tuple[Any, ...]) -> None:
    base, items, pairs, attributes, slots = state
    for item in items:
        base.append(made, item)
    for key, value in pairs:
        base.__setitem__(made, key, value)
    if attributes is not None:  # Instances may share one dictionary.
        object.__setattr__(made, "__dict__", attributes)
    for name, value in slots.items():
        slot = next((vars(c)[name] for c in type(made).__mro__ if name in vars(c)), None)
        if type(slot).__name__ == "member_descriptor":
            slot.__set__(made, value)  # type: ignore[union-attr]
        else:
            object.__getattribute__(made, "__dict__")[name] = value
