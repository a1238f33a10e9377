"""The user's source inside the sandbox: modules to import, and lines for tracebacks."""

import linecache
import marshal
import sys
from collections.abc import Callable, Set
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import CodeType
from typing import Any

from .fragments import Fragment

modules: dict[str, list[str]] = {}
"""The file name and the source of each module that was sent whole."""
compiled: dict[object, bytes] = {}
"""Bytecode. The check returns it to the client, which sends it along with the source."""
_shown: list[tuple[str, int, str]] = []


class _Loader(SourceFileLoader):
    """The file need not exist. Data files beside it are found as they are for any module."""

    def get_code(self, fullname: str) -> CodeType:
        return code_of(fullname)


class _Finder:
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return spec_of(name, modules[name][0]) if name in modules else None


def spec_of(name: str, file: str) -> ModuleSpec:
    spec = ModuleSpec(name, _Loader(name, f"/{file}"), origin=f"/{file}")
    if file.endswith("/__init__.py"):
        spec.submodule_search_locations = ["/" + file.removesuffix("/__init__.py")]
    spec.has_location = True
    return spec


def install(sent: dict[str, list[str]]) -> None:
    modules.update(sent)
    forget(sent.keys() - {"__main__"})
    sys.meta_path.insert(0, _Finder())


def forget(names: Set[str]) -> None:
    """Let the user's random.py come before the library's, although that is loaded already."""
    if hidden := names & sys.modules.keys():
        for name in [name for name in sys.modules if name.partition(".")[0] in hidden]:
            del sys.modules[name]


def code_of(name: str) -> CodeType:
    file, source = modules[name]
    found = code((file, 1, source, name), _module_code, None)
    publish()
    return found


def code(cut: tuple[Any, ...], make: Callable[[Fragment, Any], CodeType], free: object) -> CodeType:
    """The code of the fragment whose fields are `cut`. Only the client's check compiles it."""
    file, line, text = shown = cut[:3]
    _shown.append(shown)
    if (key := (file, line, hash(text), free)) not in compiled:
        compiled[key] = marshal.dumps(make(Fragment(*cut), free))
    found: CodeType = marshal.loads(compiled[key])
    return found


def _module_code(whole: Fragment, _: None) -> CodeType:
    return compile(whole.text, whole.file, "exec", dont_inherit=True)


def publish() -> None:
    """Let tracebacks find the source. Most tasks never need it."""
    while _shown:
        file, line, text = _shown.pop()
        entry = linecache.cache.get(file, ())
        lines = entry[2] if len(entry) == 4 else []
        for index, words in enumerate(text.split("\n"), line - 1):
            lines += ["\n"] * (index + 1 - len(lines))
            # A lambda is only a part of its line.
            lines[index] = max(lines[index], words + "\n", key=lambda held: len(held.strip()))
        linecache.cache[file] = (0, None, lines, file)
