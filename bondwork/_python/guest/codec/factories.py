"""Carries the factory of a `defaultdict`, without letting an output bring code of its own."""

import builtins
import collections
import math
from collections import Counter, OrderedDict, defaultdict, deque
from contextlib import suppress
from copy import deepcopy
from functools import partial
from types import CodeType, FunctionType, NoneType
from typing import Any, NamedTuple

from .kinds import Guard, require
from .names import name_of, plain_type

_SCALARS = (NoneType, bool, int, float, complex, str, bytes)
_ATTRIBUTES = {"inf", "nan", "defaultdict", "Counter", "deque"}


class Constant(NamedTuple):
    """Stands for a factory that always gives the same plain value, as `lambda: 0` does."""

    value: object


class Sent(NamedTuple):
    """It marks a function or a class as a factory, which only an input may have."""

    factory: object


def split(factory: Any) -> object:
    if _is_inert(factory):
        return factory
    if _gives_constant(factory):
        with suppress(Exception):
            if _is_plain(value := factory()):
                return Constant(value)
    return Sent(factory) if isinstance(factory, type | FunctionType) else factory


def build(factory: Any) -> Any:
    if type(factory) is Constant:
        return partial(deepcopy, factory.value)
    return factory.factory if type(factory) is Sent else factory


def check(factory: object) -> None:
    is_safe = factory is None or _is_plain_type(factory) or type(factory) in (Constant, Sent)
    require(is_safe, "a defaultdict's factory must be a plain type, such as list")


def check_constant(_: Guard, value: object) -> None:
    require(_is_plain(value), "a defaultdict's default must be a plain value")


def _is_plain_type(value: object) -> bool:
    return type(value) is type and plain_type(name_of(value)) is value


def _is_inert(value: object) -> bool:
    return type(value) in _SCALARS or _is_plain_type(value)


def _is_plain(value: Any) -> bool:
    """Say whether copying this value runs only Python's own code."""
    factory = value.default_factory if type(value) is defaultdict else None
    if not (_is_inert(factory) or _gives_constant(factory)):
        return False
    if type(value) in (dict, defaultdict, Counter, OrderedDict):
        return all(map(_is_plain, value.items()))
    if type(value) in (list, tuple, set, frozenset, deque):
        return all(map(_is_plain, value))
    return type(value) in _SCALARS or _is_plain_type(type(value))


def _gives_constant(factory: Any) -> bool:
    """Say whether a call can neither change anything nor depend on anything but constants."""
    if type(factory) is partial and factory.func is deepcopy:
        return _is_plain(factory.args)
    if type(factory) is partial:
        parts = factory.func, *factory.args, *factory.keywords.values()
        return all(part is defaultdict or _is_inert(part) for part in parts)
    if type(factory) is not FunctionType:
        return False
    held = [*(factory.__defaults__ or ()), *(factory.__kwdefaults__ or {}).values()]
    try:
        held += [cell.cell_contents for cell in factory.__closure__ or ()]
    except ValueError:  # A variable has no value yet.
        return False
    return all(map(_is_harmless, held)) and _only_reads(factory.__code__, factory.__globals__)


def _is_harmless(value: object) -> bool:
    is_module = value is math or value is collections
    return is_module or value is defaultdict or _is_inert(value)


def _only_reads(code: CodeType, variables: dict[str, Any]) -> bool:
    from opcode import opmap

    if {opmap["STORE_GLOBAL"], opmap["STORE_DEREF"], opmap["STORE_ATTR"]} & set(code.co_code[::2]):
        return False
    known = dict.fromkeys(_ATTRIBUTES) | vars(builtins) | variables
    inner = [each for each in code.co_consts if type(each) is CodeType]
    are_harmless = all(name in known and _is_harmless(known[name]) for name in code.co_names)
    return are_harmless and all(_only_reads(each, variables) for each in inner)
