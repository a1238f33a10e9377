"""Collects a function or a script with all that it needs, and says why that does not load."""

import inspect
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._base.text import printable
from bondwork._python import analysis
from bondwork._python.analysis import Import
from bondwork._python.guest.codec import Names
from bondwork._python.guest.packages import FOLDER
from bondwork._python.packages import choice, needs, store
from bondwork._python.runtimes.catalogue import Runtime
from bondwork._python.shipping import own_data, own_files, pickling, settings
from bondwork._python.shipping.own_data import Package
from bondwork._python.shipping.own_files import Finder
from bondwork._work.blobs import Blob

_BUILT_IN = {"builtins", "codecs", "encodings", "io", "os", "site", "sys", "time"}
_DRAWS_A_KEY = "multiprocessing"  # Only the image of the libraries may take entropy.
_LISTS_MODULES = re.compile(r"\b(iter_modules|walk_packages)\b")


class UserCode(NamedTuple):
    title: str
    function: bytes
    """This is its pickle, or nothing for a script."""
    modules: tuple[tuple[str, str, str], ...]
    """This has the name, file name and source of each module that is loaded in the sandbox."""
    imports: tuple[Import, ...]
    files: Mapping[str, Blob] = MappingProxyType({})
    """These are the files of the installed packages that go along."""

    @property
    def sent_packages(self) -> set[str]:
        paths = (path.removeprefix(f"{FOLDER[1:]}/") for path in self.files)
        return {path.partition("/")[0].removesuffix(".py") for path in paths}


class Found(NamedTuple):
    """This is what a quick look at the user's code shows."""

    code: UserCode
    """For a function, it has a fingerprint in place of the pickle."""
    wanted: choice.Wanted
    data: Mapping[str, Path]
    """These are the data files of the user's packages, by their paths in the sandbox."""
    packing: pickling.Packing | None = None
    warnings: Sequence[str] = ()

    @property
    def key(self) -> Hashable:
        """Two have the same key if they would do the same."""
        return self.code.title, self.code.function, self.code.modules, self.code.imports

    def whole(self, chosen: choice.Choice, runtime: Runtime) -> UserCode:
        """Take the costly steps."""
        for warning in self.warnings:
            warn(warning)
        # The packages that go along import these, so an image may hold them.
        ahead = [top for each in chosen.compiled for top in each.tops & choice.COMPILED.keys()]
        ahead += {_DRAWS_A_KEY for each in chosen.pure if _DRAWS_A_KEY in needs.imported_by(each)}
        return self.code._replace(
            function=self.packing.data() if self.packing else b"",
            imports=(*self.code.imports, *(Import(top, (), False) for top in ahead)),
            files=store.files_for(chosen, runtime),
        )


def of_function(function: Any, named: Sequence[str], held: Names) -> Found:
    """`named` are the packages that the user names, and `held` is what inputs need."""
    title, find, warnings = pickling.title(function), own_files.on_import_path, []
    whole = _own_packages(named, find)
    needed = [Import(package, (), True) for package in sorted(held.packages)]
    imports = [*_modules_in(whole, named, find), *needed]
    try:
        packing = pickling.Packing(function, held.by_name, imports, anew=False)
    except BondworkError as error:
        # What stands in the way may be in a module that the function imports as it runs.
        packing = pickling.Packing(function, held.by_name, imports, anew=True)
        warnings.append(
            f"the modules that {title} imports as it runs are loaded anew, without the changes"
            f" that were made to them here, since Bondwork {error}"
        )
    contents, modules = packing.contents, packing.contents.modules
    packages = [*modules.packages, *_packages_of(modules.sources, find)]
    texts = "\n".join([*contents.texts, *(source for _, source in modules.sources.values())])
    if _LISTS_MODULES.search(texts) and (more := _tops(packages) - set(named)):
        return of_function(function, [*named, *sorted(more)], held)
    warnings += [
        f"{who} looks up variables by their names, which works in the sandbox only for those that"
        " it spells out or that other code uses: put the others in a dictionary"
        for who in contents.looking_up
    ]
    warnings += [
        f"{reason}. A task that reads it gets a RuntimeError"
        for name, reason in packing.left_out.items()
        if re.search(rf"[.'\"]{re.escape(name)}\b", texts)
    ]
    warnings += settings.warnings_about(texts)
    code = UserCode(title, packing.fingerprint, _flat(modules.sources), tuple(modules.imports))
    is_read = modules.holds_package_path or own_data.READS_DATA.search(texts)
    data = _data(packages if is_read else (), whole)
    wanted = _wanted([*modules.imports, *modules.indirect], named, texts, find)
    return Found(code, wanted, data, packing, warnings)


def of_script(path: Path, named: Sequence[str]) -> Found:
    source = own_files.read_source(path)
    find = partial(_among, own_files.import_folders(path.resolve().parent, source))
    whole = _own_packages(named, find)
    imports = [*own_files.imports_in(source), *_modules_in(whole, named, find)]
    modules, inner = own_files.gather(imports, find)
    packages = _packages_of(modules, find)
    modules["__main__"] = [path.name, source]
    texts = "\n".join(source for _, source in modules.values())
    if _LISTS_MODULES.search(texts) and (more := _tops(packages) - set(named)):
        return of_script(path, [*named, *sorted(more)])
    data = _data(packages if own_data.READS_DATA.search(texts) else (), whole)
    code = UserCode(path.name, b"", _flat(modules), tuple(imports))
    wanted = _wanted([*imports, *inner], named, texts, find)
    return Found(code, wanted, data, None, settings.warnings_about(texts))


def check_callable(function: Any) -> None:
    """Refuse what could never be called on one input to give a value."""
    title = pickling.title(function)
    kinds = inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction
    if any(is_kind(function) for is_kind in kinds):
        raise BondworkError(f"{title} must return its value: it cannot be async or a generator")
    try:
        inspect.signature(function, follow_wrapped=False).bind(None)
    except TypeError as error:
        raise BondworkError(f"{title} must take one argument, the input: {error}") from None
    except ValueError:  # Some built-in functions have no signature to read.
        pass


def checked(
    code: UserCode, runtime: Runtime, check: Callable[[dict[str, Any]], Any]
) -> dict[str, Any]:
    """Return the fields that `guest.loading` reads, once the code has loaded in the sandbox.

    `check` runs `guest.loading.check` there on such fields, and returns its value.
    """
    fields = {
        "modules": {name: [file, source] for name, file, source in code.modules},
        "function": code.function,
        "compiled": {},
        "has_packages": bool(code.files),
    }
    problem, compiled = check(fields | {"imports": _statements(code.imports)})
    if problem:
        missing, error = problem
        if missing:
            raise choice.lacking(code.title, missing, runtime)
        raise BondworkError(
            f"{code.title} cannot be loaded in the runtime {runtime.name}: {printable(error)}"
        )
    return fields | {"compiled": compiled}  # The bytecode spares each task compiling the source.


def _own_packages(named: Iterable[str], find: Finder) -> list[Package]:
    found = [(name, own_files.places_of(name, find)) for name in named]
    return [
        Package(folder.absolute(), name.replace(".", "/"))
        for name, places in found
        if places and places[-1][0] == name
        for folder in places[-1][1].folders
    ]


def _modules_in(packages: Iterable[Package], named: Iterable[str], find: Finder) -> list[Import]:
    """Return an import of each of the user's modules that is named, or is in a package that is."""
    paths = [path for each in packages for path in own_data.files_of(each, with_source=True)]
    stems = [path[:-3].removesuffix("/__init__") for path in paths if path.endswith(".py")]
    names = [name for name in named if own_files.places_of(name, find)]
    names += [stem.replace("/", ".") for stem in stems if not stem.endswith("/__main__")]
    return [Import(name, (), False, ((),)) for name in names]


def _packages_of(modules: Mapping[str, list[str]], find: Finder) -> list[Package]:
    found = []
    for name in modules:
        place = own_files.places_of(name, find)[-1][1]
        package = name if place.folders else name.rpartition(".")[0]
        if place.file and (around := own_data.package_around(str(place.file), package)):
            found.append(around)
    return found


def _tops(packages: Iterable[Package]) -> set[str]:
    return {package.path.replace("/", ".") for package in packages}


def _data(read: Iterable[Package], whole: Sequence[Package]) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for package in dict.fromkeys([*read, *whole]):
        found |= own_data.files_of(package, with_source=package in whole)
    return found


def _wanted(
    imports: Sequence[Import], named: Sequence[str], texts: str, find: Finder
) -> choice.Wanted:
    modules = {name: False for each in imports for name in analysis.candidates(each)}
    modules |= {each.module: True for each in imports if each.is_required}
    tops = {name.partition(".")[0] for name in (*modules, *named)}
    own = {
        top for top in tops if top and (place := find(top)) and _is_code(top, place, modules, find)
    }
    return choice.Wanted(
        frozenset(item for item in modules.items() if item[0].partition(".")[0] not in own),
        frozenset(name for name in named if name.partition(".")[0] not in own),
        "metadata" in texts,
    )


def _is_code(top: str, place: own_files.Place, modules: Iterable[str], find: Finder) -> bool:
    """A bare folder hides no installed package, unless one of its files is imported."""
    inner = [name for name in modules if name.startswith(f"{top}.")]
    return bool(place.file) or any(own_files.places_of(name, find)[-1][1].file for name in inner)


def _statements(imports: Iterable[Import]) -> list[tuple[str, str]]:
    required = [each[:2] for each in imports if each.is_required and each.module != "__future__"]
    for module, _ in required:
        if module.startswith("."):
            raise BondworkError(f"the relative import from {module} has no package around it")
    return [
        (module, f"from {module} import {', '.join(names)}" if names else f"import {module}")
        for module, names in dict.fromkeys(required)
    ]


def _among(folders: Sequence[Path], name: str) -> own_files.Place | None:
    """Look beside a script, and then where an editable install or PYTHONPATH leads."""
    if name in _BUILT_IN:  # Python has loaded these before it looks at any file.
        return None
    return own_files.within(folders, name) or own_files.on_import_path(name)


def _flat(modules: Mapping[str, list[str]]) -> tuple[tuple[str, str, str], ...]:
    return tuple((name, file, source) for name, (file, source) in modules.items())
