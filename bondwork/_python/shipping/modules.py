"""Follows the names that code uses through the user's modules, which go as they are loaded."""

import builtins
import sys
from collections.abc import Callable, Iterable
from pathlib import PurePosixPath
from types import ModuleType
from typing import Any

from bondwork._python import analysis
from bondwork._python.analysis import Import
from bondwork._python.guest import rebuild
from bondwork._python.shipping import definitions, own_data, own_files
from bondwork._python.shipping.classes import Call, Reduced
from bondwork._python.shipping.instances import SCALARS
from bondwork._python.shipping.libraries import module_of, names_in
from bondwork._python.shipping.own_data import Package

Paths = Iterable[tuple[str, ...]]
ANY: Paths = ((),)
_OF_EVERY_MODULE = {
    *("__name__", "__file__", "__package__", "__path__", "__spec__", "__loader__", "__cached__"),
    *("__builtins__", "__annotations__", "__warningregistry__", "__annotate__"),
}


class Modules:
    """A module gets only the names that are used, unless it is passed around as a value."""

    def __init__(self, add_step: Callable[[str, str, Call], None], imports_anew: bool) -> None:
        self._add_step, self._imports_anew = add_step, imports_anew
        self.own: dict[int, tuple[dict[str, Any], Reduced]] = {}
        """This has the globals of each module that is sent, and what stands for it."""
        self.imports: dict[Import, None] = {}
        self.sources: dict[str, list[str]] = {}
        """These are imported as the function runs, and are not loaded here."""
        self.imported: set[str] = set()
        """These are imported as the function runs, and are loaded here."""
        self.indirect: dict[Import, None] = {}
        self.packages: dict[Package, None] = {}
        self.holds_package_path = False
        self._seen: set[tuple[object, ...]] = set()

    def stand_in(self, names: dict[str, Any]) -> object:
        """Return what becomes, in the sandbox, the module that has these globals."""
        if library := module_of(names):
            return library
        if id(names) not in self.own:
            self._add(names)
        return self.own[id(names)][1]

    def need(self, library: str) -> None:
        if library != "builtins" and not library.startswith(rebuild.CLIENTS_NAME):
            self.imports[Import(library, (), True)] = None

    def bind(
        self, who: str, label: str, place: tuple[object, str], value: Any, paths: Paths
    ) -> None:
        """Send the value of an attribute. If that is a module, `paths` say what is read from it."""
        if issubclass(type(value), ModuleType):
            for path in paths:
                self.reach(who, names_in(value), path)
            value = self.stand_in(names_in(value))
        if self._is_first(id(place[0]), place[1]):
            self._add_step(who, label, (rebuild.bind, *place, self.moved(value)))

    def bind_global(self, who: str, names: dict[str, Any], name: str, paths: Paths = ANY) -> None:
        if name in names:
            if name not in _OF_EVERY_MODULE:
                self.bind(who, name, (self.stand_in(names), name), names[name], paths)
        elif name in vars(builtins) and name not in ("__debug__", *_OF_EVERY_MODULE):
            added = vars(builtins)[name]
            if own_files.is_users(added) or type(added) in (*SCALARS, tuple, list, dict, set):
                self.bind(who, name, (builtins, name), added, paths)

    def reach(self, who: str, names: dict[str, Any], path: tuple[str, ...]) -> None:
        """Send what a path of attributes leads to from a module. An empty path asks for all."""
        if not self._is_first(id(names), path):
            return
        module = str(names.get("__name__"))
        if module_of(names):
            self.need(module)
            inner = names_in(names.get(path[0])) if path else {}
            if inner and inner.get("__name__") == f"{module}.{path[0]}":
                self.reach(who, inner, path[1:])  # The package may not import it by itself.
            return
        wanted = [name for name in names if str(name).isidentifier()]
        if path:
            wanted = [path[0] if path[0] in names else "__getattr__"]
        if path[:1] == ("__dict__",):
            self.reach(who, names, ())
        for name in wanted:
            if name in names and name not in _OF_EVERY_MODULE:
                place = self.stand_in(names), name
                self.bind(who, f"{module}.{name}", place, names[name], [path[1:]])

    def follow(self, who: str, wanted: Import) -> None:
        """Send what an import that runs in the sandbox would get here."""
        for name in analysis.candidates(wanted):
            parts = name.split(".")
            for around in (".".join(parts[: depth + 1]) for depth in range(len(parts))):
                if self._is_loaded(around):
                    self.imported.add(around)
                    self.stand_in(names_in(sys.modules[around]))
        for path in wanted.uses if self._is_loaded(wanted.module) else ():
            self.reach(who, names_in(sys.modules[wanted.module]), path)

    def gather_sources(self) -> None:
        """Read the modules that are not loaded. They may in turn import ones that are."""
        find = own_files.on_import_path
        self.sources, inner = own_files.gather(self.imports, find, self._is_loaded)
        for wanted in inner:
            self.indirect[wanted] = None
            self.follow("a module that is imported", wanted)

    def moved(self, value: Any) -> Any:
        """Return the value, or for a path into the user's package, its place in the sandbox."""
        if type(value) is str or issubclass(type(value), PurePosixPath):
            for package in self.packages if str(value).startswith("/") else ():
                if path := own_data.path_in_sandbox(str(value), package):
                    self.holds_package_path = True
                    return type(value)(path)
        return value

    def _add(self, names: dict[str, Any]) -> None:
        name, package = str(names.get("__name__")), names.get("__package__") or ""
        file = names.get("__file__") or "<input>"
        shown = definitions.shown_name(f"{package}._" if package else name, file)
        if "__path__" in names:
            shown = f"{name.replace('.', '/')}/__init__.py"
            file = f"{next(iter(names['__path__']), '/')}/__init__.py"
        is_importable = names_in(sys.modules.get(name)) is names
        made = Reduced(rebuild.own_module, (name, shown, package, is_importable))
        self.own[id(names)] = names, made
        if names.get("__file__") and (around := own_data.package_around(file, package)):
            self.packages[around] = None
        outer, _, last = name.rpartition(".")
        if is_importable and (parent := names_in(sys.modules.get(outer))):
            holder = self.stand_in(parent)
            if parent.get(last) is sys.modules[name]:
                self.bind(name, name, (holder, last), made, ())

    def _is_loaded(self, name: str) -> bool:
        names = names_in(sys.modules.get(name))
        return not self._imports_anew and bool(names) and own_files.are_own(names)

    def _is_first(self, *key: object) -> bool:
        is_first = key not in self._seen
        self._seen.add(key)
        return is_first
