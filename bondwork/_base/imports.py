"""Imports Bondwork's modules into a user's program without changing that program's settings."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def import_for_user(name: str) -> ModuleType:
    """eth-account 0.14 imports py_ecc, through eth-keyfile, and that raises the recursion limit."""
    limit = sys.getrecursionlimit()
    try:
        return import_module(name)
    finally:
        sys.setrecursionlimit(limit)


def when_imported(name: str, action: Callable[[ModuleType], object]) -> None:
    """Call `action` with a module now if it is loaded, and else as soon as it is."""
    if module := sys.modules.get(name):
        action(module)
    else:
        sys.meta_path.insert(0, _Watcher(name, action))


class _Watcher:
    """It leaves the finding to the other finders, and adds a step to the loader that they give."""

    def __init__(self, name: str, action: Callable[[ModuleType], object]) -> None:
        self._name, self._action, self._is_asking = name, action, False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != self._name or self._is_asking:
            return None
        from importlib.util import find_spec

        self._is_asking = True  # The import lock keeps other threads out meanwhile.
        try:
            spec = find_spec(name)
        finally:
            self._is_asking = False
        if spec and spec.loader:
            load = spec.loader.exec_module

            def exec_module(module: ModuleType) -> None:
                load(module)
                if module.__name__ == name:
                    self._action(module)

            spec.loader.exec_module = exec_module  # type: ignore[method-assign]
        return spec
