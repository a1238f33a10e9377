"""Imports the installed packages that were sent along.

Their files lie in one folder, as they do in `site-packages`. Their bytecode lies in a few large
files, each of which has the size of an index, the index, and then the code that the index names.
"""

import marshal
import os
import sys
from importlib.machinery import FileFinder, SourceFileLoader
from types import CodeType

from . import sources

FOLDER, BYTECODE = "/.bondwork/packages", "/.bondwork/bytecode"
_places: dict[str, tuple[str, int, int]] = {}


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType | None:
        if self.path not in _places:
            return super().get_code(fullname)
        path, start, size = _places[self.path]
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123
            file.seek(start)
            found: CodeType = marshal.loads(file.read(size))
        return found


def install() -> None:
    for name in os.listdir(BYTECODE) if os.access(BYTECODE, os.F_OK) else ():  # noqa: PTH208
        with open(path := f"{BYTECODE}/{name}", "rb") as file:  # noqa: PTH123
            index = marshal.loads(file.read(int.from_bytes(file.read(4))))
            start = file.tell()
        for source, size in index:
            _places[source] = path, start, size
            start += size
    sources.forget({name.removesuffix(".py") for name in os.listdir(FOLDER)})  # noqa: PTH208
    sys.path.insert(0, FOLDER)
    sys.path_hooks.insert(0, _finder)


def _finder(path: str) -> FileFinder:
    if not path.startswith(FOLDER):
        raise ImportError
    return FileFinder(path, (_Loader, [".py"]))
