"""Rebuilds the user's function from what the client sent.

That is a series of pickles which share their objects. Each holds one step: a function of the guest
and its arguments. The first steps make empty modules, classes and functions, and others fill them.
"""

import builtins
import functools
import pickle
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from importlib import import_module
from io import BytesIO
from types import CellType, FunctionType, ModuleType
from typing import Any

from . import fragments, sources

CLIENTS_NAME = "bondwork._python.guest"
_kept: list[object] = []


class Unpickler(pickle.Unpickler):
    def __init__(self, stream: BytesIO) -> None:
        super().__init__(stream)
        self._sets: dict[int, tuple[object, object]] = {}

    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(module.replace(CLIENTS_NAME, __name__.rpartition(".")[0]), name)

    def persistent_load(self, ordered: Any) -> object:
        """A set comes as its type and its items in order. The pair is kept, so its id stays."""
        return self._sets.setdefault(id(ordered), (ordered, ordered[0](ordered[1])))[1]


def load(data: bytes) -> Any:
    """Take each step, and return what the last one does."""
    unpickler = Unpickler(stream := BytesIO(data))
    _kept.append(unpickler)  # It holds what only weak references lead to, such as subclasses.
    while stream.tell() < len(data):
        step, *arguments = unpickler.load()
        last = step(*arguments)
    stream.close()
    return last


def same(value: object) -> object:
    return value


def bind(owner: object, name: str, value: object) -> None:
    """Set an attribute, without asking a metaclass."""
    if isinstance(owner, type):
        type.__setattr__(owner, name, value)
    else:
        setattr(owner, name, value)


def set_decimals(fields: dict[str, object], traps: Sequence[str]) -> None:
    context = import_module("decimal").getcontext()
    for name, value in fields.items():
        setattr(context, name, value)
    for signal in context.traps:
        context.traps[signal] = signal.__name__ in traps


def set_log_levels(levels: dict[str, int]) -> None:
    logging = import_module("logging")
    logging.lastResort.setLevel(0)  # It stands in for the handlers at home.
    for name, level in levels.items():
        logging.getLogger(name).setLevel(level)


def configure(module: str, name: str, arguments: Sequence[object], keywords: Any) -> None:
    with suppress(KeyError):  # The runtime's version of pandas lacks that option.
        library_value(module, name)(*arguments, **keywords)


def own_module(name: str, file: str, package: str, is_importable: bool) -> ModuleType:
    """Make one of the user's modules. It gets only those of its names that are used."""
    module, spec = ModuleType(name), sources.spec_of(name, file)
    # C code that imports, as strptime does, looks for __builtins__ among its caller's globals.
    vars(module).update(__file__=spec.origin, __package__=package, __builtins__=vars(builtins))
    module.__spec__, module.__loader__ = spec, spec.loader
    if spec.submodule_search_locations:
        module.__path__ = spec.submodule_search_locations
    if is_importable and name not in sources.modules:
        sys.modules[name] = module
    return module


def library_value(module: str, path: str = "") -> Any:
    return functools.reduce(getattr, path.split(".") if path else (), import_module(module))


def patch(module: str, path: Sequence[str | tuple[object]], value: Any) -> None:
    """Change a library as it was changed at home. A tuple in the path stands for an index."""
    owner: Any = import_module(module)
    for part in path[:-1]:
        owner = getattr(owner, part) if isinstance(part, str) else owner[part[0]]
    if not isinstance(last := path[-1], str):
        owner[last[0]] = value
        return
    held: Any = getattr(owner, "__dict__", {}).get(last)
    if isinstance(held, dict | list | set) and held is not value and held.__class__ is type(value):
        held.clear()  # Others may hold it too.
        held.extend(value) if isinstance(held, list) else held.update(value)
    else:
        bind(owner, last, value)


def function(
    module: ModuleType, cut: tuple[Any, ...], cells: dict[str, CellType], texts: dict[str, object]
) -> FunctionType:
    code = sources.code(cut, fragments.function_code, tuple(cells))
    closure = tuple(map(cells.__getitem__, code.co_freevars))
    made = FunctionType(code, vars(module), None, None, closure)
    for name, text in texts.items():
        setattr(made, name, text)
    return made


def cached(wrapped: Any, options: dict[str, Any], has_entries: bool) -> Any:
    """A cache can be filled only by calls, so one with entries calls something that can change."""
    callee = functools.partial(wrapped) if has_entries else wrapped
    made: Any = functools.update_wrapper(functools.lru_cache(**options)(callee), wrapped)
    made._callee = callee
    return made


def fill_cache(cache: Any, entries: Iterable[tuple[Any, Any, object]]) -> None:
    for arguments, keywords, value in entries:
        cache._callee.__setstate__((lambda *_, held=value, **__: held, (), None, None))
        cache(*arguments, **keywords)
    cache._callee.__setstate__((cache.__wrapped__, (), None, None))


def call(target: Callable[..., object], arguments: Sequence[object], keywords: Any) -> object:
    return target(*arguments, **keywords)


def call_method(owner: object, name: str, *arguments: object) -> None:
    getattr(owner, name)(*arguments)
