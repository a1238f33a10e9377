"""Makes the programs in which a runtime runs the guest, which goes along as bytecode."""

import marshal
import tempfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from bondwork._base.errors import BondworkError
from bondwork._python.runtimes.catalogue import PYTHON, Runtime
from bondwork._sandbox import execute
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.spec import Setup, Work

FOLDER = ".bondwork"
MARSHAL = 2  # This is the last version whose bytes follow from the value alone.
Files = Mapping[str, Blob | bytes | None]

_GUEST = "_bondwork"
_ENV = {"HOME": "/tmp", "TMPDIR": "/tmp", "PYTHONTZPATH": ""}
_START = f"import sys; sys.path.append('/{FOLDER}'); from {_GUEST}.main import main; main()"
_COMPILE = f"""
import os, py_compile as p
for name in os.listdir('{_GUEST}'):
    path = '{_GUEST}/' + name
    p.compile(path, path + 'c', doraise=True, invalidation_mode=p.PycInvalidationMode(3))
os._exit(0)
"""
# The saved Python 3.12 holds a package of the guest's name, which serves only to start a script.
_FORGET = f"""
import sys
del sys.meta_path[0]
for name in [name for name in sys.modules if name.startswith('{_GUEST}')]: del sys.modules[name]
"""


def guest_setup(runtime: Runtime, files: Files, input_as: str | None, blobs: BlobFolder) -> Setup:
    guest = {f"{FOLDER}/{path}": data for path, data in _guest_bytecode(runtime).items()}
    return _setup(runtime, _START, {**files, **guest}, input_as, blobs)


def _setup(
    runtime: Runtime, script: str, files: Files, input_as: str | None, blobs: BlobFolder
) -> Setup:
    files = {**files, **{path: blob for path, (_, blob) in runtime.library.items()}}
    if runtime is not PYTHON:
        return Setup(runtime.module, ("-c", script), _ENV, _put(files, blobs), input_as, "python")
    modules = {"__main__": [f"{_GUEST}/start.py", _FORGET + script]}
    task = {"argv": [""], "env": [], "modules": modules, "function": b"", "compiled": {}}
    files[f"{FOLDER}/task"] = marshal.dumps(task, MARSHAL)
    return Setup(runtime.module, files=_put(files, blobs), input_as=input_as)


@cache
def _guest_bytecode(runtime: Runtime) -> Mapping[str, bytes]:
    paths = (Path(__file__).parents[1] / "guest").glob("*.py")
    sources = {f"{_GUEST}/{path.name}": path.read_bytes() for path in paths}
    with tempfile.TemporaryDirectory() as scratch:
        blobs = BlobFolder(Path(scratch))
        setup = _setup(runtime, _COMPILE, sources, None, blobs)
        run = execute.run(Work(setup, b"", runtime.limits), blobs=blobs)
    if len(run.output.files) != len(sources):
        reason = (run.output.data + run.stderr).decode(errors="replace")
        raise BondworkError(f"the runtime {runtime.name} cannot compile Bondwork's code: {reason}")
    return run.output.files


def _put(files: Files, blobs: BlobFolder) -> dict[str, Blob | None]:
    def stored(data: bytes) -> Blob:
        return blob if blobs.find(blob := Blob.of(data)) else blobs.put([data])

    return {path: stored(held) if isinstance(held, bytes) else held for path, held in files.items()}
