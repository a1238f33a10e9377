"""Decides how each object that a function leads to is sent.

A library's objects go by name. The user's functions and classes go as they are loaded: first empty,
and then each attribute as a step of its own. So cycles among them need no care.
"""

import copyreg
import functools
import re
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, takewhile
from operator import getitem
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._python import analysis
from bondwork._python.guest import codec, packages, rebuild
from bondwork._python.shipping import classes, definitions, instances, libraries, reducers
from bondwork._python.shipping.classes import Call, Reduced
from bondwork._python.shipping.definitions import Definition, Unsendable
from bondwork._python.shipping.modules import ANY, Modules
from bondwork._python.shipping.own_files import are_own, is_users

_TEXTS = ("__name__", "__qualname__", "__module__", "__doc__")
_OF_A_DISPATCHER = ("register", "dispatch", "registry", "_clear_cache")
_LOOKS_UP = re.compile(r"(?<![\w.])(globals|eval|exec)\(|\bsys\.modules\[")
_READS_ANNOTATIONS = re.compile(r"__annotations__|get_annotations|get_type_hints|\bsignature\(")
_GENERATED = "it holds code that was generated, so make it inside the function"


class Step(NamedTuple):
    who: str
    label: str
    """An error says that `who` uses this."""
    call: Call


class Contents:
    def __init__(self, imports_anew: bool) -> None:
        self.waiting: deque[Step] = deque()
        self.modules = Modules(lambda *step: self.waiting.append(Step(*step)), imports_anew)
        self.names = libraries.Names()
        self.defined: dict[int, tuple[Any, Any]] = {}
        """This has each function and class that is sent, and how to make it empty."""
        self.texts: list[str] = []
        self.looking_up: list[str] = []
        """These functions look up globals by their names, which cannot all be followed."""
        self.instances = 0
        self._reducers: dict[int, Callable[[Any], Any]] = {}
        self._dataclasses: dict[type, Reduced] = {}
        self._lists_subclasses = self._reads_annotations = False
        self._asked: set[tuple[int, str]] = set()

    def reduce(self, value: Any) -> Any:
        """Answer as `Pickler.reducer_override` does."""
        kind = type(value)
        if id(value) in self.defined:
            made = self.defined[id(value)][1]
            return made or classes.reduce_empty(value, self._elders(value))
        if kind is Reduced:
            return NotImplemented
        if issubclass(kind, ModuleType):
            return self._module(libraries.names_in(value))
        is_class = issubclass(kind, type)
        if not is_class and (reducer := self._reducer_of_own(kind)):
            self.instances += 1
            return reducer(value)
        if name := self.names.of(value):
            return self._by_name(value, *name)
        if is_class:
            return self._class(value)
        if kind is FunctionType:
            return self._function(value)
        if kind is reducers.CACHED:
            return self._cached(value)
        if kind is CellType:
            return CellType, ()  # The function that has it fills it.
        if kind is MethodType and not libraries.is_found_again(value):
            return MethodType, (value.__func__, value.__self__)
        if (package := str(kind.__module__).partition(".")[0]) not in sys.stdlib_module_names:
            self.modules.need(package)
        if self._stands_for_own_function(value):
            return instances.copier_for(kind)(value)
        if parts := codec.take_apart(self.modules.moved(value)):
            return codec.put_together, parts
        return reducers.reduce_value(value)

    def add_what_is_asked_for(self) -> None:
        """Subclasses and annotations bring much with them, so they go only if code reads them."""
        for held, _ in list(self.defined.values()):
            is_class = isinstance(held, type)
            if is_class and self._lists_subclasses and self._is_new(held, "subclasses"):
                self._step(held, "a subclass", rebuild.same, type.__subclasses__(held))
            if self._reads_annotations and callable(held) and self._is_new(held, "annotations"):
                self._annotations(held)

    def _reducer_of_own(self, kind: type) -> Callable[[Any], Any] | None:
        if id(kind) not in self._reducers and is_users(kind):
            self._reducers[id(kind)] = instances.reducer_for(kind)
        return self._reducers.get(id(kind))

    def _stands_for_own_function(self, value: object) -> bool:
        """A library's decorator would pickle it as a name, and that is what is being sent."""
        if not callable(value) or not libraries.is_written_in_python(type(value)):
            return False
        names = self._home(value)
        return are_own(names) and names.get(getattr(value, "__name__", "")) is value

    def _module(self, names: dict[str, Any]) -> Any:
        self.modules.reach("the function", names, ())
        if libraries.module_of(names):
            return rebuild.library_value, (names["__name__"],)
        return rebuild.same, (self.modules.stand_in(names),)

    def _by_name(self, value: Any, module: str, path: str) -> Any:
        if module.startswith(rebuild.CLIENTS_NAME):
            return NotImplemented
        self.modules.need(module)
        return rebuild.library_value, (module, path)

    def _class(self, cls: Any) -> Any:
        is_for_pickle = type(cls) in copyreg.dispatch_table and not is_users(cls)
        if is_for_pickle or not libraries.is_written_in_python(cls):
            return NotImplemented
        if cls.__module__ == "unittest.mock":
            raise Unsendable("it holds a mock")
        self._define(cls, None)
        if "__dataclass_params__" in vars(cls):
            self._dataclasses[cls] = classes.dataclass_methods(cls)
        for label, (step, *arguments) in classes.members(cls):
            self._step(cls, label, step, *map(self.modules.moved, arguments))
        return classes.reduce_empty(cls, ())

    def _elders(self, cls: type) -> list[type]:
        bases = [base for base in cls.__bases__ if id(base) in self.defined]
        families: list[list[type]] = [type.__subclasses__(base) for base in bases]
        elders = [takewhile(lambda other: other is not cls, family) for family in families]
        return list(chain(*elders)) if self._lists_subclasses else []

    def _function(self, function: Any) -> Any:
        names, attributes = function.__globals__, dict(vars(function))
        if made := self._dataclass_method(function):
            attributes.pop("__wrapped__", None)
        elif names is vars(functools) and "registry" in attributes:
            made = functools.singledispatch, (function.registry[object],)
            for kind, handler in function.registry.items():
                self._step(
                    function, "a case", rebuild.call_method, function, "register", kind, handler
                )
            attributes = {k: v for k, v in attributes.items() if k not in _OF_A_DISPATCHER}
        else:
            made = self._from_source(function)
        self._define(function, made)
        if function.__defaults__:
            attributes["__defaults__"] = tuple(map(self.modules.moved, function.__defaults__))
        if function.__kwdefaults__:
            attributes["__kwdefaults__"] = function.__kwdefaults__
        for name, value in attributes.items():
            label = "a default argument" if name.endswith("defaults__") else name
            self.modules.bind(function.__name__, label, (function, name), value, ANY)
        return made

    def _from_source(self, function: FunctionType) -> Any:
        try:
            found = definitions.of_function(function)
        except Unsendable as error:
            if "__name__" not in function.__globals__:  # The user knows only what holds it.
                raise Unsendable(_GENERATED) from None
            raise BondworkError(f"cannot send {function.__qualname__}: {error}") from None
        names, who = function.__globals__, function.__name__
        module, fragment = self.modules.stand_in(names), found.fragment
        if libraries.module_of(names):  # It may look for its own file in a traceback.
            fragment = fragment._replace(file=f"{packages.FOLDER}/{fragment.file}")
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        for name, cell in cells.items():
            with suppress(ValueError):  # The cell is empty.
                place, paths = (cell, "cell_contents"), found.paths.get(name, ANY)
                held = _with_file(cell.cell_contents, function, fragment.file)
                self.modules.bind(who, name, place, held, paths)
        self._reads_annotations |= bool(_READS_ANNOTATIONS.search(found.fragment.text))
        if not libraries.module_of(names):
            self._follow(function, found)
        texts = {name: getattr(function, name) for name in _TEXTS}
        return rebuild.function, (module, tuple(fragment), cells, texts)

    def _follow(self, function: FunctionType, found: Definition) -> None:
        names, who, text = function.__globals__, function.__name__, found.fragment.text
        self.texts.append(text)
        self._lists_subclasses |= "__subclasses__" in text
        for name in found.names:
            self.modules.bind_global(who, names, name, found.paths.get(name, ANY))
        if _LOOKS_UP.search(text):
            self.looking_up.append(who)
            for name in sorted(analysis.words_in_texts(function.__code__) & names.keys()):
                self.modules.bind_global(who, names, name)
        for each in found.imports:
            self.modules.imports[
                wanted := analysis.absolute(each, names.get("__package__") or "")
            ] = None
            self.modules.follow(who, wanted)

    def _dataclass_method(self, function: FunctionType) -> Any:
        if not classes.is_dataclass_method(function):
            return None
        owner, _, name = function.__qualname__.rpartition(".")
        for cls in self._dataclasses:
            if vars(cls).get(name) is function:
                return getitem, (self._dataclasses[cls], name)
        # Something else has taken its place, and calls it.
        named = [cls for cls in self._dataclasses if cls.__qualname__ == owner]
        return (getitem, (self._dataclasses[named[-1]], name)) if named else None

    def _cached(self, cache: Any) -> Any:
        entries = [each for each in reducers.cache_entries(cache) if reducers.is_picklable(each)]
        made = rebuild.cached, (cache.__wrapped__, cache.cache_parameters(), bool(entries))
        self._define(cache, made)
        if entries:
            self._step(cache, "what it has cached", rebuild.fill_cache, cache, entries)
        for name, value in vars(cache).items():
            if name != "cache_parameters" and not name.startswith("__"):
                self._step(cache, name, rebuild.bind, cache, name, value)
        return made

    def _annotations(self, held: Any) -> None:
        is_function = type(held) is FunctionType
        annotations = classes.annotations_of(held)
        if is_function and annotations:
            self._step(held, "an annotation", rebuild.bind, held, "__annotations__", annotations)
        names = held.__globals__ if is_function else self._home(held)
        for path in _paths_in_texts(annotations) if are_own(names) else ():
            self.modules.bind_global(held.__name__, names, path[0], [path[1:]])

    def _define(self, held: Any, made: Any) -> None:
        self.defined[id(held)] = held, made
        names, name = self._home(held), getattr(held, "__qualname__", "")
        if are_own(names) and names.get(name) is held:  # `pickle` in the sandbox looks there.
            self.modules.bind_global(name, names, name)

    def _home(self, held: object) -> dict[str, Any]:
        return libraries.names_in(sys.modules.get(getattr(held, "__module__", "")))

    def _step(self, who: object, label: str, *call: object) -> None:
        self.waiting.append(Step(str(getattr(who, "__name__", "the function")), label, call))

    def _is_new(self, held: object, question: str) -> bool:
        is_new = (id(held), question) not in self._asked
        self._asked.add((id(held), question))
        return is_new


def _with_file(held: Any, function: FunctionType, shown: str) -> Any:
    """A wrapper may keep its own file and line, to know itself in a traceback."""
    is_place = type(held) is tuple and len(held) == 2 and type(held[0]) is str
    return (shown, held[1]) if is_place and held[0] == function.__code__.co_filename else held


def _paths_in_texts(annotations: dict[str, Any]) -> Iterator[tuple[str, ...]]:
    """Yield the dotted names in annotations that are, or hold, text that is yet to be evaluated."""
    for annotation in annotations.values():
        for text in re.findall(r"'([^']*)'", repr(annotation)):
            yield from (tuple(name.split(".")) for name in re.findall(r"[\w.]+", text))
