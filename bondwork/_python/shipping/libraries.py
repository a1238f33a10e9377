"""Finds the name under which a library offers an object, so that only the name need be sent."""

import sys
from functools import lru_cache
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

from bondwork._python.shipping.own_files import are_own, is_users

_MADE_AT_RUN_TIME, _IMMUTABLE = 1 << 9, 1 << 8
# A copy of these would not do. Above all, the user's variables must not leave the machine.
_SINGULAR = {"os": ("environ", "environb"), "sys": ("stdin", "stdout", "stderr", "modules")}

Name = tuple[str, str]
"""This is a module, and the path of attributes that leads from it."""


def is_written_in_python(cls: type) -> bool:
    return cls.__flags__ & (_MADE_AT_RUN_TIME | _IMMUTABLE) == _MADE_AT_RUN_TIME


def module_of(names: dict[str, Any]) -> ModuleType | None:
    """Return the library's module whose globals these are, if there is one."""
    module = sys.modules.get(str(names.get("__name__")))
    is_same = getattr(module, "__dict__", None) is names
    return module if is_same and not are_own(names) else None


class Names:
    """It remembers what each module holds, so it serves for one packing."""

    def __init__(self) -> None:
        self._held: dict[str, dict[int, tuple[str, object]]] = {}
        self.replaced: set[Name] = set()
        """The user has put something else under these names."""
        self._homes: dict[object, list[str]] = {}
        self._singular = {
            id(getattr(sys.modules[module], name, self)): (module, name)
            for module, names in _SINGULAR.items()
            for name in names
        }

    def of(self, value: Any) -> Name | None:
        kind = type(value)
        if id(value) in self._singular:
            return self._singular[id(value)]
        if kind is FunctionType or issubclass(kind, type):
            return None if is_users(value) else self._defined(value)
        if kind in (MethodType, BuiltinFunctionType):
            if isinstance(owner := value.__self__, ModuleType):
                return self._defined(value)
            # The functions of `random` are methods of a hidden object.
            return self._search(type(owner).__module__, value)
        if kind is object:  # A library's marker for "no value" can be anywhere.
            return _home_of_marker(value)
        home = getattr(value, "__module__", None) if callable(value) else None
        found = self._search(home, value) or self._search(kind.__module__, value)
        # A private variable may only have been given it, as a default or as the last one used.
        if (
            found
            and found[1][0] == "_"
            and found[0].partition(".")[0] not in sys.stdlib_module_names
        ):
            return None if getattr(value, "__dict__", None) and not callable(value) else found
        return found

    def _defined(self, value: Any) -> Name | None:
        module, path = str(value.__module__), value.__qualname__
        if type(value) is FunctionType:
            module = module if self._homes_of(module) else str(value.__globals__.get("__name__"))
        if found := self._search("types" if module == "builtins" else module, value):
            return found
        if not self._homes_of(module):
            return None
        held: object = sys.modules[module]
        for name in path.split("."):
            held = getattr(held, name, None)
        # If the user has replaced it, the sandbox looks it up before it does the same.
        return (module, path) if held is value or is_users(held) else None

    def _search(self, module: object, value: object) -> Name | None:
        for home in self._homes_of(module):
            found = self._held_by(home).get(id(value))
            if found and ((home, found[0]) not in self.replaced or _is_called(value, found[0])):
                return home, found[0]
        return None

    def _homes_of(self, module: object) -> list[str]:
        """List the packages around it and then itself: private modules differ between versions."""
        if module not in self._homes:
            parts = str(module).split(".")
            around = [".".join(parts[: depth + 1]) for depth in range(len(parts))]
            if module in sys.stdlib_module_names:  # `hashlib` need not be built on `_hashlib`.
                around.insert(0, parts[0].removeprefix("_"))
            self._homes[module] = [name for name in around if _is_library(name)]
        return self._homes[module]

    def _held_by(self, module: str) -> dict[int, tuple[str, object]]:
        if module not in self._held:
            held = self._held[module] = {}
            for name, value in list(names_in(sys.modules[module]).items()):
                is_better = id(value) not in held or _is_called(value, name)
                if is_better and not _is_passing(module, name):
                    held[id(value)] = name, value
        return self._held[module]


def names_in(module: object) -> dict[str, Any]:
    """Return a module's globals, without waking one that loads itself on first use."""
    is_module = issubclass(type(module), ModuleType)
    return object.__getattribute__(module, "__dict__") if is_module else {}


def is_found_again(method: MethodType) -> bool:
    """Tell whether a bound method is a library's, which its object gives under the same name."""
    name = getattr(method.__func__, "__name__", "")
    return not is_users(method.__func__) and getattr(method.__self__, name, None) == method


@lru_cache(maxsize=1024)
def _home_of_marker(marker: object) -> Name | None:
    for module in list(sys.modules):
        names = names_in(sys.modules.get(module))
        if id(marker) in map(id, names.values()) and _is_library(module):
            name = next(name for name, held in names.items() if held is marker)
            if not _is_passing(module, name):
                return module, name
    return None


def _is_called(value: Any, name: str) -> bool:
    is_code = issubclass(type(value), type | FunctionType | BuiltinFunctionType)
    return is_code and value.__name__ == name


def _is_library(name: str) -> bool:
    names = names_in(sys.modules.get(name))
    return bool(names) and not are_own(names)


def _is_passing(module: str, name: str) -> bool:
    """These hold whatever the prompt or the user last put there."""
    return module in ("builtins", "sys") or name.startswith("__")
