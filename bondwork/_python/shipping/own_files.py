"""Tells the user's own modules from libraries, and gathers those that an import would load."""

import codecs
import importlib.util
import re
import sys
import sysconfig
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any, NamedTuple

from bondwork._base.disk.reading import read_limited
from bondwork._base.errors import BondworkError
from bondwork._python import analysis
from bondwork._python.analysis import Import, absolute, candidates
from bondwork._python.packages import installed
from bondwork._work.spec import MIB

MAX_SOURCE = 16 * MIB
_UTF_16 = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_ADDED_PATH = re.compile(r"^\s*sys\.path\.(?:insert|append)\((.*)", re.MULTILINE)
_OF_CYTHON = ("_cython_", "cython_runtime")
_WRAPPERS = {
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    MethodType: ("__func__", "__self__"),
    property: ("fget", "fset"),
    partial: ("func",),
    type(lru_cache(len)): ("__wrapped__",),
}


class Place(NamedTuple):
    """Where a module is. A package has folders, and need not have a file."""

    file: Path | None
    folders: Sequence[Path] = ()


Finder = Callable[[str], Place | None]
"""Finds a module with no dot in its name, if it is the user's own."""


@lru_cache(maxsize=4096)
def is_own(module: str, file: str) -> bool:
    """Whether a module is neither Python's, nor installed, nor compiled."""
    if module.partition(".")[0] == "bondwork" or file.endswith((".so", ".pyd")):
        return False
    path = Path(file).resolve()
    if {"site-packages", "dist-packages"} & set(path.parts) or installed.lists(module, Path(file)):
        return False
    return not path.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve())


def are_own(names: dict[str, Any]) -> bool:
    """Whether these are the globals of one of the user's modules."""
    name = names.get("__name__")
    if name in ("__main__", "__mp_main__"):
        return True
    if place := names.get("__file__") or next(iter(names.get("__path__") or ()), None):
        return is_own(str(name), str(place))
    # It is built into Python, or was made by a call.
    top, is_inner, _ = str(name).partition(".")
    if is_inner and top in sys.modules:
        return are_own(vars(sys.modules[top]))
    return bool(names) and top not in sys.stdlib_module_names and not top.startswith(_OF_CYTHON)


def is_users(value: Any) -> bool:
    """Tell whether it is a function or a class of the user's, or is made of one, or is a mock."""
    kind = type(value)
    if kind is FunctionType:
        names, wrapped = value.__globals__, vars(value).get("__wrapped__")
        is_module = "__file__" in names or names.get("__name__") in sys.modules
        return (is_module and are_own(names)) or (wrapped is not value and is_users(wrapped))
    if kind in _WRAPPERS:
        return any(is_users(getattr(value, name)) for name in _WRAPPERS[kind])
    home = str((value if issubclass(kind, type) else kind).__module__)
    if home == "builtins":
        return False
    if home == "unittest.mock":
        return not issubclass(kind, type) and hasattr(kind, "assert_called")
    names = getattr(sys.modules.get(home), "__dict__", {})
    return are_own(names)


def on_import_path(name: str) -> Place | None:
    """A `Finder` that looks where this process would, without importing anything."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    file = Path(spec.origin) if spec.has_location and spec.origin else None
    folders = [Path(f) for f in spec.submodule_search_locations or () if is_own(name, f)]
    if file and not (is_own(name, str(file)) and file.suffix == ".py"):
        return None
    return Place(file, folders) if file or folders else None


def within(folders: Iterable[Path], name: str) -> Place | None:
    bare = []
    for folder in folders:
        if (file := folder / name / "__init__.py").is_file():
            return Place(file, [folder / name])
        if (file := folder / f"{name}.py").is_file():
            return Place(file)
        if (folder / name).is_dir():
            bare.append(folder / name)
    return Place(None, bare) if bare else None


def import_folders(home: Path, source: str) -> list[Path]:
    """A script's folder, then those near it that it seems to add to `sys.path`."""
    folders = [home]
    for added in _ADDED_PATH.findall(source):
        names = [name.strip("/") for name in re.findall(r"[\"']([^\"']*)[\"']", added)]
        levels = added.count("dirname(") + len(re.findall(r"\.parent\b", added))
        levels += sum(int(index) + 1 for index in re.findall(r"\.parents\[(\d)\]", added))
        folders.append(home.joinpath(*[".."] * (levels - 1), *names))
    return folders


def gather(
    imports: Iterable[Import], find: Finder, is_loaded: Callable[[str], bool] = lambda _: False
) -> tuple[dict[str, list[str]], list[Import]]:
    """Return the file name and the source of each own module that these imports would load.

    The second part of the answer is what those modules import in turn.
    """
    found: dict[str, list[str]] = {}
    inner: list[Import] = []
    waiting = [name for each in imports for name in candidates(each)]
    seen = set(waiting)
    while waiting:
        places = places_of(waiting.pop(), find)
        # A folder with no __init__.py is a package only if a module in it is wanted.
        while places and not places[-1][1].file:
            places.pop()
        for name, place in places:
            if name in found or is_loaded(name):
                continue
            source = read_source(place.file) if place.file else ""
            shown = name.replace(".", "/") + ("/__init__.py" if place.folders else ".py")
            found[name] = [shown, source]
            package = name if place.folders else name.rpartition(".")[0]
            for each in imports_in(source):
                inner.append(wanted := absolute(each, package))
                fresh = [name for name in candidates(wanted) if name not in seen]
                seen.update(fresh)
                waiting += fresh
    return dict(sorted(found.items())), inner


imports_in = lru_cache(maxsize=1024)(analysis.imports_of_source)


def read_source(path: Path) -> str:
    data = read_limited(path, MAX_SOURCE)
    try:
        if data.startswith(_UTF_16):  # As PowerShell saves it.
            return data.decode("utf-16").replace("\r\n", "\n")
        return importlib.util.decode_source(data)
    except (SyntaxError, UnicodeDecodeError):
        raise BondworkError(
            f"{path} is not UTF-8: save it as that, or name its encoding in a coding line"
        ) from None


def places_of(name: str, find: Finder) -> list[tuple[str, Place]]:
    """The module and the packages around it, from the outermost, as far as they exist."""
    parts = name.split(".")
    places: list[tuple[str, Place]] = []
    for depth, part in enumerate(parts):
        place = within(places[-1][1].folders, part) if depth else find(part)
        if place is None:
            break
        places.append((".".join(parts[: depth + 1]), place))
    return places
