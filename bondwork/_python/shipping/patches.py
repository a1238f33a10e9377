"""Finds how the user has changed the libraries that a function uses.

A library is imported anew in the sandbox, so each such change has to be made there again. Three
things give one away: the library holds code of the user's, the user's source assigns to something
in it, or one of its constants differs from its source.
"""

import linecache
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from typing import Any

from bondwork._python import analysis
from bondwork._python.shipping.libraries import is_written_in_python, names_in
from bondwork._python.shipping.own_files import are_own, is_users

Place = tuple[str, tuple[Any, ...]]
"""This is a module and the attributes that lead from it. A tuple among them is an index."""

# What a program sets in these is about this machine, or holds its secrets.
_OF_THIS_PROCESS = {"os", "sys", "logging", "warnings", "tempfile", "socket", "ssl", "signal"}
_LARGEST_REGISTRY = 2000
_FEW_MODULES = 50  # Reading the source of more would take too long.
_surveys: dict[str, "_Survey"] = {}


def find(modules: Collection[str], own: Iterable[dict[str, Any]]) -> dict[Place, object]:
    """Return each changed place with its value. `own` has the globals of the user's modules."""
    packages = {name.partition(".")[0] for name in modules} - {"sys", "builtins", "bondwork"}
    packages = {name for name in packages if not are_own(names_in(sys.modules.get(name)))}
    places: list[Place] = []
    for package in sorted(packages):
        if package not in _surveys or not _surveys[package].is_current():
            _surveys[package] = _Survey(package)
        places += (survey := _surveys[package]).places
        if package not in sys.stdlib_module_names:
            few = survey.modules if len(survey.modules) <= _FEW_MODULES else ()
            read = {*few, *(name for name in modules if name in survey.modules)}
            places += chain.from_iterable(map(_changed_constants, sorted(read)))
    found = {place: _value_at(place) for place in places}
    for names in own:
        for place, is_changed_inside in analysis.assignments(_sources(names)):
            if place[0].partition(".")[0] in packages - _OF_THIS_PROCESS:
                with suppress(Exception):  # The statement has not run, or meant something else.
                    value = _value_at(place := _from_innermost_module(place))
                    if not is_changed_inside or isinstance(value, dict | list | set):
                        found[place] = value
    return found


class _Survey:
    """It lists where a package holds the user's code, and quickly tells if anything has changed."""

    def __init__(self, package: str) -> None:
        self.places: list[Place] = []
        self.modules = [name for name in list(sys.modules) if name.partition(".")[0] == package]
        self._has_registries = package not in sys.stdlib_module_names
        self._views: list[Iterable[object]] = []
        for module in self.modules:
            self._look_at(module, (), names_in(sys.modules[module]))
        self._mark = self._take_mark()

    def is_current(self) -> bool:
        return bool(self.modules) and self._mark == self._take_mark()

    def _take_mark(self) -> int:
        return hash(tuple(map(id, chain(map(sys.modules.get, self.modules), *self._views))))

    def _look_at(self, module: str, path: tuple[str, ...], names: Any) -> None:
        self._views.append(names.values())
        for name, value in list(names.items()):
            kind = type(value)
            if name in ("__builtins__", "__loader__", "__spec__"):
                continue
            if is_users(value) or (kind in (dict, list) and self._registers(value)):
                self.places.append((module, (*path, name)))
            elif issubclass(kind, type) and not path and is_written_in_python(value):
                home = str(value.__module__)  # It may claim to be of a package around this module.
                if f"{module}.".startswith(f"{home}.") and value.__name__ == name:
                    self._look_at(module, (name,), vars(value))

    def _registers(self, container: Any) -> bool:
        if not self._has_registries or len(container) > _LARGEST_REGISTRY:
            return False
        self._views.append(values := container.values() if type(container) is dict else container)
        return any(callable(value) and is_users(value) for value in list(values))


def _changed_constants(module: str) -> Iterator[Place]:
    file = names_in(sys.modules.get(module)).get("__file__") or ""
    for path, written in _constants_in(file).items():
        with suppress(AttributeError):
            value = _value_at((module, path))
            if type(value) in (int, float, str, bytes) and value != written:
                yield module, path


@lru_cache(maxsize=1024)
def _constants_in(file: str) -> dict[tuple[str, ...], object]:
    return analysis.constants("".join(linecache.getlines(file))) if file.endswith(".py") else {}


def _sources(names: dict[str, Any]) -> tuple[str, ...]:
    if isinstance(cells := names.get("_ih"), list):  # This is IPython's history of inputs.
        return tuple(cells)
    return ("".join(linecache.getlines(names.get("__file__") or "")),)


def _from_innermost_module(place: Place) -> Place:
    module, path = place
    while len(path) > 1 and f"{module}.{path[0]}" in sys.modules:
        if _value_at((module, path[:1])) is not sys.modules[f"{module}.{path[0]}"]:
            break
        module, path = f"{module}.{path[0]}", path[1:]
    return module, path


def _value_at(place: Place) -> Any:
    held: Any = sys.modules[place[0]]
    for part in place[1]:
        if not isinstance(part, str):
            held = held[part[0]]
        elif isinstance(held, type) and part in vars(held):
            held = vars(held)[part]  # A static method has to stay one.
        else:
            held = getattr(held, part)
    return held
