"""Packs a function for the sandbox, with all that it uses.

The format is a pickle, which only the sandbox ever loads. Functions and classes of the user's own
go into it as source, since the sandbox has another version of Python. The global names and closure
variables that they read go with their present values, and libraries go by name.
"""

import dataclasses
import decimal
import functools
import pickle
import sys
import typing
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import Enum
from io import BytesIO
from types import (
    FunctionType,
    ModuleType,
)
from typing import Any, NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._python.guest import rebuild
from bondwork._python.guest.rebuild import Binding
from bondwork._python.shipping import class_state, definitions, own_files
from bondwork._python.shipping.analysis import Import
from bondwork._python.shipping.definitions import Definition, Unsendable
from bondwork._python.shipping.own_files import are_own
from bondwork._python.shipping.reducers import (
    by_public_name,
    look_up,
    reduce_made_class,
    reduce_value,
    require_own_or_wrapper,
    try_pickling,
)

_PROTOCOL = 4
_USUAL_RECURSION, _USUAL_DIGITS, _USUAL_DECIMALS = 1000, 4300, (28, decimal.ROUND_HALF_EVEN)
_SCALARS = (str, bytes, int, float, complex, bool, type(None))
_OF_EVERY_MODULE = {
    *("__name__", "__file__", "__package__", "__path__", "__spec__", "__loader__"),
    *("__cached__", "__builtins__", "__annotations__"),
}
_MARKERS = (typing, typing.ClassVar, dataclasses, dataclasses.InitVar, dataclasses.KW_ONLY)


class Packed(NamedTuple):
    data: bytes
    imports: tuple[Import, ...]
    """What its code imports as it runs, and the modules of libraries that it names."""
    modules: frozenset[str]
    """The user's modules that it takes anything from."""


def pack(function: object, ordered: bool = True) -> Packed:
    """Unless `ordered`, sets are left in this process's order, which is quicker."""
    kind, task = _OrderingPickler if ordered else _Pickler, _UnderSettings(function)
    pickler = kind(stream := BytesIO(), with_subclasses=False)
    try:
        pickler.dump(task)
        if pickler.asks_for_subclasses:
            pickler = kind(stream := BytesIO(), with_subclasses=True)
            pickler.dump(task)
    except BondworkError:
        raise
    except Exception as error:
        raise BondworkError(_blame(function, pickler.uses, error)) from None
    return Packed(stream.getvalue(), tuple(dict.fromkeys(pickler.imports)), pickler.modules)


def title(function: object) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    return str(getattr(function, "__name__", None) or type(function).__name__)


class _UnderSettings(NamedTuple):
    """A function, with those of this interpreter's settings that a program often changes."""

    function: object

    def __reduce__(self) -> tuple[Any, ...]:
        context = decimal.getcontext()
        settings = (
            (sys.setrecursionlimit, sys.getrecursionlimit(), _USUAL_RECURSION),
            (sys.set_int_max_str_digits, sys.get_int_max_str_digits(), _USUAL_DIGITS),
            (rebuild.set_decimals, (context.prec, context.rounding), _USUAL_DECIMALS),
        )
        changed = [(set_to, value) for set_to, value, usual in settings if value != usual]
        return rebuild.under_settings, (changed, self.function)


class _Globals:
    """The global names of one of the user's modules."""

    def __init__(self, names: dict[str, Any]) -> None:
        self.names = names


class _Pickler(pickle.Pickler):
    def __init__(self, stream: BytesIO, with_subclasses: bool) -> None:
        super().__init__(stream, _PROTOCOL)
        self._with_subclasses, self.asks_for_subclasses = with_subclasses, False
        self._made: dict[type, list[type]] = {}
        self.imports: list[Import] = []
        self.uses: list[tuple[str, str, object]] = []
        """Who uses what, and under which name: for an error's message."""
        self._globals: dict[int, _Globals] = {}

    @property
    def modules(self) -> frozenset[str]:
        return frozenset(str(each.names.get("__name__")) for each in self._globals.values())

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if kind is FunctionType:
            return self._function(value)
        if issubclass(kind, type):
            return self._class(value)
        if issubclass(kind, ModuleType):
            if are_own(vars(value)):
                return rebuild.same, (self._module(vars(value)),)
            return rebuild.library_module, (value.__name__,)
        if kind is _Globals:
            name, file = str(value.names.get("__name__")), value.names.get("__file__")
            shown = definitions.shown_name(name, file or "<input>")
            return rebuild.own_module, (name, shown, value.names.get("__package__") or "")
        return reduce_value(value)

    def _module(self, names: dict[str, Any]) -> object:
        if not are_own(names):
            return sys.modules[names["__name__"]]
        return self._globals.setdefault(id(names), _Globals(names))

    def _function(self, function: FunctionType) -> Any:
        names = function.__globals__
        owner, _, last = function.__qualname__.rpartition(".")
        if look_up(function.__module__, function.__qualname__) is function:
            if not are_own(vars(sys.modules[function.__module__])):
                return by_public_name(function)
            if owner:  # A method compiles only inside its class.
                return getattr, (look_up(function.__module__, owner), last)
        require_own_or_wrapper(function)
        if names is vars(functools) and hasattr(function, "registry"):
            return rebuild.dispatching, (dict(function.registry),)
        self.uses.append(("", function.__qualname__, function))
        found = definitions.of_function(function)
        self.uses.pop()
        who = function.__name__
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        bindings = list(self._bindings(who, found, names, found.names if are_own(names) else ()))
        for name, cell in cells.items():
            with suppress(ValueError):  # The cell is empty.
                bindings += self._through(who, name, cell.cell_contents, found)
        own = {"__defaults__": function.__defaults__, "__kwdefaults__": function.__kwdefaults__}
        self.uses += [(who, "a default argument", value) for value in own.values()]
        own |= {name: getattr(function, name) for name in ("__name__", "__qualname__")}
        bindings += [(function, *pair) for pair in (own | vars(function)).items()]
        arguments = self._module(names), tuple(found.fragment), cells
        return rebuild.function, arguments, bindings, None, None, rebuild.bind

    def _class(self, cls: type) -> Any:
        methods = list(definitions.methods_of(cls))
        module = sys.modules.get(cls.__module__)
        names = vars(module) if module else {}
        names = next((m.__globals__ for m in methods if _is_home(m.__globals__, cls)), names)
        if not names or not are_own(names):
            return by_public_name(cls)
        owner, _, last = cls.__qualname__.rpartition(".")
        if owner and isinstance(outer := look_up(cls.__module__, owner), type):
            return getattr, (outer, last)
        if made := reduce_made_class(cls, names):
            return made
        self.uses.append(("", cls.__qualname__, cls))
        found = definitions.of_class(cls, names)
        # A registry is sent with the class in it, so the class must not be put there again.
        found = definitions.undecorated(
            cls, found, lambda name: class_state.registers(names.get(name), cls)
        )
        self.uses.pop()
        who, free = cls.__name__, definitions.free_values(cls)
        # Its methods may run while it is defined, as an enum's do. These cannot lead back to it.
        early = {name for name in found.names if type(names.get(name)) in (*_SCALARS, ModuleType)}
        early = {name for name in early if not _is_own_module(names.get(name))}
        early |= {name for name in found.names_at_once if names.get(name) is not cls}
        # dataclasses looks these up, even in annotations that are never evaluated.
        early |= {name for name in found.paths if any(names.get(name) is m for m in _MARKERS)}
        needed = list(self._bindings(who, found, names, sorted(early)))
        bindings = list(self._bindings(who, found, names, sorted(set(found.names) - early)))
        for name, value in (free or {}).items():
            bindings += self._through(who, name, value, found)
        for name, value in class_state.attributes(cls):
            self.uses.append((who, name, value))
            bindings.append((cls, name, value))
        bindings.append((cls, "__qualname__", cls.__qualname__))
        if self._with_subclasses:  # Python keeps only weak references to them.
            bindings.append((cls, "__sent_subclasses__", type.__subclasses__(cls)))
        made, muted = self._made.setdefault(cls, []), class_state.registering_bases(cls)
        arguments = self._module(names), tuple(found.fragment), free, needed, muted, made
        state = bindings, list(class_state.defaults(cls))
        return rebuild.defined_class, arguments, state, None, None, rebuild.finish_class

    def _bindings(
        self, who: str, found: Definition, names: dict[str, Any], wanted: Iterable[str]
    ) -> Iterator[Binding]:
        package = names.get("__package__") or ""
        self.asks_for_subclasses |= "__subclasses__" in found.fragment.text
        self.imports += [own_files.absolute(each, package) for each in found.imports]
        for name in wanted:
            if name in names and name not in _OF_EVERY_MODULE:
                yield self._module(names), name, names[name]
                yield from self._through(who, name, names[name], found)

    def _through(self, who: str, name: str, value: object, found: Definition) -> Iterator[Binding]:
        """If a variable holds a module, what the code reaches through it."""
        self.uses.append((who, name, value))
        if isinstance(value, ModuleType):
            for path in found.paths.get(name, [()]):
                yield from self._attributes(who, value, path)

    def _attributes(self, who: str, module: ModuleType, path: tuple[str, ...]) -> Iterator[Binding]:
        names = vars(module)
        if not are_own(names):
            self.imports.append(Import(module.__name__, (), True))
            inner = names.get(path[0]) if path else None
            if isinstance(inner, ModuleType) and inner.__name__ == f"{module.__name__}.{path[0]}":
                yield module, path[0], inner  # The package may not import it by itself.
                yield from self._attributes(who, inner, path[1:])
            return
        # A module that is passed around, or given to getattr, may be asked for anything.
        for name in path[:1] or [name for name in names if not name.startswith("__")]:
            if name in names and name not in _OF_EVERY_MODULE:
                self.uses.append((who, f"{module.__name__}.{name}", names[name]))
                yield self._module(names), name, names[name]
                if path and isinstance(names[name], ModuleType):
                    yield from self._attributes(who, names[name], path[1:])


class _OrderingPickler(_Pickler):
    """Gives the same bytes under any hash seed."""

    def __init__(self, stream: BytesIO, with_subclasses: bool) -> None:
        super().__init__(stream, with_subclasses)
        self._sets: dict[int, tuple[object, object]] = {}

    def persistent_id(self, value: Any) -> object:
        if type(value) not in (set, frozenset):
            return None
        if id(value) not in self._sets:
            try:
                ordered = [type(value), sorted(value, key=_rank)]
            except Unsendable:
                ordered = None
            self._sets[id(value)] = value, ordered  # Holding it keeps its id from being reused.
        return self._sets[id(value)][1]


def _rank(value: Any) -> str:
    if type(value) in _SCALARS or isinstance(value, Enum):
        return repr(value)
    if isinstance(value, tuple | frozenset):
        ranks = map(_rank, value)
        return repr(list(ranks) if isinstance(value, tuple) else sorted(ranks))
    raise Unsendable


def _is_home(names: dict[str, Any], cls: type) -> bool:
    return names.get("__name__") == cls.__module__


def _is_own_module(value: object) -> bool:
    return isinstance(value, ModuleType) and are_own(vars(value))


def _blame(function: object, uses: list[tuple[str, str, object]], error: Exception) -> str:
    if uses and not uses[-1][0]:  # Its source was being looked for.
        return f"cannot send {uses[-1][1]}: {error}"
    for who, name, value in reversed(uses):
        try:
            try_pickling(value)
        except Exception as own:
            return f"cannot send {name}, which {who} uses: {own}"
    reason = "what it uses is nested too deeply" if isinstance(error, RecursionError) else error
    return f"cannot send {title(function)}: {reason}"
