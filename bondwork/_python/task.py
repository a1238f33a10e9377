"""A function or a script as the file that the guest reads, checked before anyone pays for it."""

import inspect
import marshal
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._base.text import printable
from bondwork._python.guest import codec, ending
from bondwork._python.runtimes import install
from bondwork._python.runtimes.catalogue import GUEST, PYTHON, SCIENTIFIC, Runtime, guest_sources
from bondwork._python.shipping import own_files, pickling
from bondwork._python.shipping.analysis import Import
from bondwork._sandbox import execute
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.spec import Setup, Work

_FOLDER = ".bondwork"
_MARSHAL = 2  # The last version whose bytes follow from the value alone.
_RESERVED = (_FOLDER, "usr")
_BUILT_IN = {"builtins", "codecs", "encodings", "io", "os", "site", "sys", "time"}
_SCIENTIFIC_PACKAGES = {
    *("numpy", "pandas", "scipy", "sklearn", "statsmodels", "sympy", "networkx", "joblib"),
    *("PIL", "lxml", "yaml", "dateutil", "regex", "tqdm", "tzdata"),
}
_START = (
    f"import os, sys; sys.path.append('/{_FOLDER}');"
    f" from {GUEST}.main import main, settle; settle(); main(); os._exit(0)"
)
_SCIENTIFIC_ENV = {"HOME": "/tmp", "TMPDIR": "/tmp", "PYTHONTZPATH": ""}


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


def set_up(
    task: UserCode,
    runtime: Runtime,
    args: Sequence[str],
    env: Mapping[str, str],
    files: Mapping[str, Blob | None],
    input_as: str | None,
    blobs: BlobFolder,
) -> Setup:
    """The task as a program for the sandbox, once a run there has shown that it loads."""
    for name in (*files, input_as or ""):
        if name.partition("/")[0] in _RESERVED:
            raise BondworkError(f"the name {name} is taken by Python's runtime: choose another")
    if task.function and input_as:
        raise BondworkError("a function gets its input as its argument, so input_as has no use")
    install.install(runtime)
    # The snapshot has read its arguments and variables already, so these go in the file.
    fields = {
        "argv": [task.title, *args],
        "env": sorted(env.items()),
        "modules": {name: [file, source] for name, file, source in task.modules},
        "function": task.function,
        "compiled": {},
    }

    def setup_of(content: dict[str, Any]) -> Setup:
        given = {**files, f"{_FOLDER}/task": _put(blobs, marshal.dumps(content, _MARSHAL))}
        if runtime is PYTHON:  # It has the guest inside.
            return Setup(runtime.module, files=given, input_as=input_as)
        given |= {path: blob for path, (_, blob) in runtime.library.items()}
        for name, source in guest_sources().items():
            given[f"{_FOLDER}/{GUEST}/{name}.py"] = _put(blobs, source.encode())
        return Setup(runtime.module, ("-c", _START), _SCIENTIFIC_ENV, given, input_as, "python")

    checking = setup_of(fields | {"imports": _statements(task.imports)})
    return setup_of(fields | {"compiled": _check(task, runtime, checking, blobs)})


def lacking(title: str, module: str, runtime: Runtime) -> BondworkError:
    is_elsewhere = runtime is PYTHON and module.partition(".")[0] in _SCIENTIFIC_PACKAGES
    return BondworkError(
        f"{title} needs the module {printable(module)}, which the runtime {runtime.name} lacks"
        + (f": use the runtime {SCIENTIFIC.name}" if is_elsewhere else "")
    )


def _check(task: UserCode, runtime: Runtime, setup: Setup, blobs: BlobFolder) -> object:
    """The bytecode that the runtime made of the source, which spares each task compiling it."""
    install.compile_ahead(runtime)
    run = execute.run(Work(setup, b"", runtime.limits), blobs=blobs)
    kind, _, content = ending.unpack(run.output.data)
    if kind != ending.VALUE:
        reason = f"{run.output.status}: {run.detail}" if run.detail else run.output.status
        raise BondworkError(f"loading {task.title} in the sandbox ended with {reason}")
    problem, compiled = codec.loads(content)
    if problem:
        missing, error = problem
        if missing:
            raise lacking(task.title, missing, runtime)
        raise BondworkError(
            f"{task.title} cannot be loaded in the runtime {runtime.name}: {printable(error)}"
        )
    return compiled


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


def _put(blobs: BlobFolder, data: bytes) -> Blob:
    return blob if blobs.find(blob := Blob.of(data)) else blobs.put([data])
