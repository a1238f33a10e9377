"""Keeps a package's files and its bytecode in the user's cache, as blobs.

They are the same from one job to the next, so a server or an auditor gets them once. The runtime
compiles the bytecode, in the sandbox, since it has another version of Python than this one.
"""

import marshal
import re
import sys
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

from bondwork._base import clock
from bondwork._base.disk.reading import read_limited
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._base.progress import ProgressBar
from bondwork._python.guest.packages import BYTECODE, FOLDER
from bondwork._python.packages import choice, needs
from bondwork._python.packages.installed import Distribution
from bondwork._python.runtimes import install, launch
from bondwork._python.runtimes.catalogue import Runtime
from bondwork._sandbox import execute
from bondwork._work import paths, spec
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.spec import MIB, Work

MAX_FILES, MAX_BYTES = 8000, 256 * MIB
_SOURCE_IN_ONE_RUN = 3 * MIB  # Its bytecode has to fit in one output.
# This writes what `guest.packages` reads. A module that fails here fails when it is imported.
_COMPILE = f"""
import marshal, os
codes = {{}}
for name, text in marshal.loads(sys.stdin.buffer.read()):
    path = '{FOLDER}/' + name
    try:
        codes[path] = marshal.dumps(compile(text, path, 'exec', dont_inherit=True))
    except (SyntaxError, ValueError, RecursionError):
        pass
index = marshal.dumps([(path, len(code)) for path, code in codes.items()])
sys.stdout.buffer.write(b''.join((len(index).to_bytes(4), index, *codes.values())))
sys.stdout.flush()
os._exit(0)
"""
_STARTED = clock.wall() * 1e9
_stored: dict[tuple[Distribution, Runtime], dict[str, Blob]] = {}


def files_for(chosen: choice.Choice, runtime: Runtime) -> dict[str, Blob]:
    """Return the files of the packages that go along, by their paths in the sandbox."""
    install.install(runtime)
    sent, warnings = choice.split(chosen, _versions_in(runtime))
    for warning in (*warnings, *filter(None, map(_replaced_since_import, sent))):
        warn(warning)
    _check_size(sent)
    return {path: blob for each in sent for path, blob in _files_of(each, runtime).items()}


def _files_of(each: Distribution, runtime: Runtime) -> dict[str, Blob]:
    key, folder = (each, runtime), BlobFolder.of_user()
    if key not in _stored or not all(map(folder.find, _stored[key].values())):
        names = [path for path in needs.files_to_send(each) if _is_path(path)]
        held = {path: read_limited(each.root / path, MAX_BYTES) for path in names}
        files = {f"{FOLDER[1:]}/{path}": launch.stored(data, folder) for path, data in held.items()}
        for portion in _portions(held):
            blob = launch.stored(_compiled(each.name, portion, runtime), folder)
            files[f"{BYTECODE[1:]}/{blob.hash.hex()[:16]}"] = blob
        _stored[key] = files
    return _stored[key]


@cache
def _versions_in(runtime: Runtime) -> dict[str, str]:
    found: dict[str, str] = {}
    for blob in runtime.library.values():
        if (path := BlobFolder.of_user().find(blob)) and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                names = "\n".join(archive.namelist()).lower()
            found |= re.findall(r"^(\w+)-(.+)\.dist-info/metadata$", names, re.MULTILINE)
    return found


def _replaced_since_import(each: Distribution) -> str | None:
    for top in each.tops if each.changed_at > _STARTED and each.version else ():
        loaded = getattr(sys.modules.get(top), "__dict__", {}).get("__version__", each.version)
        if loaded != each.version:
            return (
                f"{each.name} {each.version} is sent, since that is installed, but {loaded} is"
                " loaded here: start Python again if that matters"
            )
    return None


def _check_size(sent: Sequence[Distribution]) -> None:
    sizes = {
        each.name: [(each.root / path).stat().st_size for path in needs.files_to_send(each)]
        for each in sent
    }
    for measure, most, unit in (len, MAX_FILES, "files"), (sum, MAX_BYTES, "bytes"):
        amounts = {name: measure(held) for name, held in sizes.items()}
        if (total := sum(amounts.values())) > most:
            raise BondworkError(
                f"the packages to send have {total:,} {unit}, and the limit is {most:,}:"
                f" the largest is {max(amounts, key=amounts.__getitem__)}"
            )


def _is_path(path: str) -> bool:
    return all(map(paths.is_name, path.split("/")))


def _portions(files: dict[str, bytes]) -> Iterator[list[tuple[str, bytes]]]:
    """A module that is too large for any portion is compiled if it is ever imported."""
    portion: list[tuple[str, bytes]] = []
    size = 0
    for path, data in files.items():
        if path.endswith(".py") and len(data) <= _SOURCE_IN_ONE_RUN:
            if size + len(data) > _SOURCE_IN_ONE_RUN:
                yield portion
                portion, size = [], 0
            portion.append((path, data))
            size += len(data)
    if portion:
        yield portion


def _compiled(name: str, portion: list[tuple[str, bytes]], runtime: Runtime) -> bytes:
    def run(work: Work) -> bytes:
        install.compile_ahead(runtime)
        with ProgressBar() as bar:
            bar.show(f"Compiling {name} for the runtime {runtime.name} (first use only)")
            output = execute.run(work, blobs=BlobFolder.of_user()).output
        if output.status != spec.OK:
            raise BondworkError(f"compiling the package {name} ended with {output.status}")
        return output.data

    setup = launch.script_setup(runtime, _COMPILE, {}, None, BlobFolder.of_user())
    limits = replace(runtime.limits, fuel=10**12)
    return launch.remembered(Work(setup, marshal.dumps(portion, launch.MARSHAL), limits), run)
