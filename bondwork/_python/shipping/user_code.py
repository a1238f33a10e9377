"""Collects a function or a script with all that it needs, and says why that does not load."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._base.text import printable
from bondwork._python.runtimes.catalogue import SCIENTIFIC, Runtime
from bondwork._python.shipping import own_files, pickling
from bondwork._python.shipping.analysis import Import

_BUILT_IN = {"builtins", "codecs", "encodings", "io", "os", "site", "sys", "time"}
_SCIENTIFIC_PACKAGES = {
    *("numpy", "pandas", "scipy", "sklearn", "statsmodels", "sympy", "networkx", "joblib"),
    *("PIL", "lxml", "yaml", "dateutil", "regex", "tqdm", "tzdata"),
}


class UserCode(NamedTuple):
    """The user's code. Two are equal if they would do the same."""

    title: str
    function: bytes
    """Its pickle, or nothing for a script."""
    modules: tuple[tuple[str, str, str], ...]
    """The name, file name and source of each module that goes whole. A script is `__main__`."""
    imports: tuple[Import, ...]


def of_function(function: Any, ordered: bool = True) -> UserCode:
    title = pickling.title(function)
    packed = pickling.pack(function, ordered)
    modules = own_files.gather(packed.imports, own_files.on_import_path)
    for name, (_, source) in modules.items() if ordered else ():
        changed = own_files.changed_constants(name, source)
        if changed or (name in packed.modules and "class " in source):
            lost = f"the change to {changed[0]} is lost" if changed else "its classes are new ones"
            warn(
                f"{title} imports {name} as it runs, so that module is loaded anew and {lost}:"
                " to send it as it is now, import it only at the top of the file"
            )
    return UserCode(title, packed.data, _flat(modules), packed.imports)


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


def of_script(path: Path) -> UserCode:
    source = own_files.read_source(path)
    imports = own_files.imports_in(source)
    beside = partial(_among, own_files.import_folders(path.resolve().parent, source))
    modules = own_files.gather(imports, beside) | {"__main__": [path.name, source]}
    return UserCode(path.name, b"", _flat(modules), tuple(imports))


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
    }
    problem, compiled = check(fields | {"imports": _statements(code.imports)})
    if problem:
        missing, error = problem
        if missing:
            raise lacking(code.title, missing, runtime)
        raise BondworkError(
            f"{code.title} cannot be loaded in the runtime {runtime.name}: {printable(error)}"
        )
    return fields | {"compiled": compiled}  # The bytecode spares each task compiling the source.


def lacking(title: str, module: str, runtime: Runtime) -> BondworkError:
    is_elsewhere = runtime is not SCIENTIFIC and module.partition(".")[0] in _SCIENTIFIC_PACKAGES
    return BondworkError(
        f"{title} needs the module {printable(module)}, which the runtime {runtime.name} lacks"
        + (f": use the runtime {SCIENTIFIC.name}" if is_elsewhere else "")
    )


def _statements(imports: Iterable[Import]) -> list[tuple[str, str]]:
    required = [each for each in imports if each.is_required and each.module != "__future__"]
    for each in required:
        if each.module.startswith("."):
            raise BondworkError(f"the relative import from {each.module} has no package around it")
    return [
        (module, f"from {module} import {', '.join(names)}" if names else f"import {module}")
        for module, names, _ in dict.fromkeys(required)
    ]


def _among(folders: Sequence[Path], name: str) -> own_files.Place | None:
    # Python has loaded these before it looks at any file.
    return None if name in _BUILT_IN else own_files.within(folders, name)


def _flat(modules: Mapping[str, list[str]]) -> tuple[tuple[str, str, str], ...]:
    return tuple((name, file, source) for name, (file, source) in modules.items())
