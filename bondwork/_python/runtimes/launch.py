"""Makes the programs in which a runtime runs the guest, which goes along as bytecode."""

import marshal
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

from bondwork._base.disk.cache import cache_folder
from bondwork._base.errors import BondworkError
from bondwork._python.runtimes.catalogue import PYTHON, PYTHON_312, SCIENTIFIC, Runtime
from bondwork._sandbox import execute
from bondwork._sandbox.wasm.module_cache import ModuleCache
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.spec import MIB, Output, Setup, Work

FOLDER = ".bondwork"
MARSHAL = 2  # This is the last version whose bytes follow from the value alone.
Files = Mapping[str, Blob | bytes | None]

_GUEST = "_bondwork"
_ENV = {"HOME": "/tmp", "TMPDIR": "/tmp", "PYTHONTZPATH": ""}
_CACHE_BYTES = 1024 * MIB
_COMPILE = f"""
import os, py_compile as p
for folder, _, names in list(os.walk('{_GUEST}')):
    for path in [folder + '/' + name for name in names]:
        p.compile(path, path + 'c', doraise=True, invalidation_mode=p.PycInvalidationMode(3))
os._exit(0)
"""
_START = f"sys.path.append('/{FOLDER}'); from {_GUEST} import main, resuming; resuming."
_THROUGH_REACTOR = "through_reactor(main.main)"
_THROUGH_FUNCTION = "through_function(main.main, entry)"
# A runtime runs these lines first, to forget what its saved memory holds that is not true for it.
_FIRST_LINES = {
    # It has neither the scientific library nor the packages. Freeing the list would take longer.
    PYTHON: """
import sys, zipimport
zipimport._unused, zipimport._zip_directory_cache = zipimport._zip_directory_cache, {}
sys.builtin_module_names = tuple(name for name in sys.builtin_module_names if '.' not in name)
""",
    SCIENTIFIC: "import sys\n",
    # It holds a package of the guest's name, which serves only to start a script.
    PYTHON_312: f"""
import os, sys
os.close(166)  # It has left the script's file open.
entry = sys.modules['{_GUEST}.main'].main
del sys.meta_path[0]
for name in [name for name in sys.modules if name.startswith('{_GUEST}')]: del sys.modules[name]
""",
}


def guest_setup(runtime: Runtime, files: Files, input_as: str | None, blobs: BlobFolder) -> Setup:
    guest = {f"{FOLDER}/{path}": data for path, data in _guest_bytecode(runtime).items()}
    script = _START + (_THROUGH_FUNCTION if runtime is PYTHON_312 else _THROUGH_REACTOR)
    return script_setup(runtime, script, {**files, **guest}, input_as, blobs)


def remembered(work: Work, make: Callable[[Work], bytes]) -> bytes:
    """Return what `make` gives for the work, which it must do every time, from the user's cache."""
    cache = ModuleCache(cache_folder() / "images-1", _CACHE_BYTES)
    if path := cache.find(key := work.digest().hex()):
        with suppress(OSError):  # Another process has just made room.
            return path.read_bytes()
    cache.keep(key, made := make(work), is_known=False)
    return made


def stored(data: bytes, blobs: BlobFolder) -> Blob:
    return blob if blobs.find(blob := Blob.of(data)) else blobs.put([data])


def script_setup(
    runtime: Runtime, script: str, files: Files, input_as: str | None, blobs: BlobFolder
) -> Setup:
    script, given = _FIRST_LINES[runtime] + script, {**files, **runtime.library}
    if runtime is PYTHON_312:  # It has read its arguments already.
        modules = {"__main__": [f"{_GUEST}/start.py", script]}
        task = {"argv": [""], "env": [], "modules": modules, "function": b"", "compiled": {}}
        given[f"{FOLDER}/task"] = marshal.dumps(task, MARSHAL)
    put = {path: stored(it, blobs) if isinstance(it, bytes) else it for path, it in given.items()}
    if runtime is PYTHON_312:
        return Setup(runtime.module, files=put, input_as=input_as)
    return Setup(runtime.module, ("-c", script), _ENV, put, input_as, "python")


@cache
def _guest_bytecode(runtime: Runtime) -> Mapping[str, bytes]:
    top = Path(__file__).parents[1] / "guest"
    sources = {f"{_GUEST}/{path.relative_to(top)}": path.read_bytes() for path in top.rglob("*.py")}
    with tempfile.TemporaryDirectory() as scratch:
        blobs = BlobFolder(Path(scratch))

        def compiled(work: Work) -> bytes:
            run = execute.run(work, blobs=blobs)
            if len(run.output.files) != len(sources):
                reason = (run.output.data + run.stderr).decode(errors="replace")
                raise BondworkError(f"{runtime.name} cannot compile Bondwork's code: {reason}")
            return run.output.encode()

        work = Work(script_setup(runtime, _COMPILE, sources, None, blobs), b"", runtime.limits)
        return Output.decode(remembered(work, compiled)).files
