"""Make a program, as a user names it, ready to run.

A loop may ask for the same program for each of its tasks. Each call looks again at all that may
have changed, which is cheap, and the costly steps are remembered by what it finds.
"""

import os
import threading
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from pathlib import Path

from bondwork._base import forks
from bondwork._base.disk.reading import read_limited
from bondwork._base.errors import BondworkError
from bondwork._config.programs import AUTO
from bondwork._config.settings import Settings
from bondwork._programs import given
from bondwork._programs.examiner import Examiner
from bondwork._programs.fuel import TRIAL_FUEL
from bondwork._programs.jobfile import is_function_name
from bondwork._programs.native_check import NativeCheck
from bondwork._programs.prepared import Prepared as Prepared
from bondwork._programs.program import Module, Program
from bondwork._python import task
from bondwork._python.guest import packages
from bondwork._python.guest.codec import Names
from bondwork._python.native.child import Call
from bondwork._python.packages import choice
from bondwork._python.returned import Expected
from bondwork._python.runtimes.catalogue import RUNTIMES
from bondwork._python.shipping import user_code
from bondwork._sandbox.versions import needs_version_2
from bondwork._work import spec
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.spec import Code, Limits, Setup

_REMEMBERED = 32
_remembered: dict[Hashable, Prepared] = {}
_lock = forks.per_process(threading.Lock)


def prepare(
    program: Program | Module,
    settings: Settings,
    blobs: BlobFolder,
    held: Names | None = None,
    packages: Sequence[str] = (),
) -> Prepared:
    """Put what the program needs into `blobs`, or say why it cannot run.

    `held` has what a function's inputs need, as `Prepared.encode` found it. `packages` go with
    any program in Python, beside its own.
    """
    program = program if isinstance(program, Program) else Program(program)
    module, packages = program.module, (*program.packages, *packages)
    if isinstance(module, str) and is_function_name(module):
        return _other(module, module, program, settings, blobs)
    if isinstance(module, bytes):
        return _other("the module", module, program, settings, blobs)
    if not isinstance(module, str | os.PathLike):
        found = user_code.of_function(module, packages, held or Names())
        return _python(found, program, settings, blobs)
    if (path := Path(module)).suffix.lower() == ".py":
        return _python(user_code.of_script(path, packages), program, settings, blobs)
    return _other(path.name, _read_module(path), program, settings, blobs)


def _other(
    title: str, module: bytes | str, program: Program, settings: Settings, blobs: BlobFolder
) -> Prepared:
    if program.packages:
        raise BondworkError(f"{title} is not Python, so it takes no packages")
    code: Code = module
    is_given = bool(program.args or program.env or program.files or program.input_as)
    if isinstance(module, str):
        if is_given:
            raise BondworkError(f"the function {module} takes no arguments, variables or files")
    elif is_given or needs_version_2(module):
        if len(module) > spec.MAX_MODULE:
            raise BondworkError(f"{title} is larger than the limit of {spec.MAX_MODULE:,} bytes")
        files = given.store_all(program.files, blobs)
        blob = given.store_bytes(module, blobs)
        code = Setup(blob, tuple(program.args), program.env, files, program.input_as)
    is_auto = settings.fuel == AUTO
    limits = _limits(settings, Limits(TRIAL_FUEL) if is_auto else Limits())
    key = code, title, is_auto, limits
    return _once(key, blobs, lambda: Prepared(code, is_auto, title, limits, blobs, Examiner(title)))


def _python(
    found: user_code.Found, program: Program, settings: Settings, blobs: BlobFolder
) -> Prepared:
    chosen, is_auto = choice.choose(found.wanted), settings.fuel in (None, AUTO)
    runtime = RUNTIMES[settings.runtime] if settings.runtime else chosen.runtime
    limits = _limits(settings, runtime.limits)
    files = given.store_all(program.files, blobs)
    files |= given.store_others(found.data, [*files, program.input_as or ""], blobs)
    title, is_function = found.code.title, bool(found.packing)

    named = found.packing.table.by_name if found.packing else {}

    def call() -> Call:
        assert found.packing and callable(program.module)
        gets = program.env, files, [*found.data.values()], limits.memory
        return Call(program.module, named, found.packing.generators(), *gets)

    def make() -> Prepared:
        if is_function:
            user_code.check_callable(program.module)
        inputs = program.args, program.env, files, program.input_as
        sent = found.whole(chosen, runtime)
        code = task.set_up(sent, runtime, *inputs, limits.output, blobs)
        expected = Expected.of(sent, named, settings.trust_models)
        examiner = Examiner(title, runtime, expected if is_function else None, is_auto=is_auto)
        if is_function and settings.check_native:
            examiner.native = NativeCheck(title, call(), expected, runtime, blobs)
        parts = examiner, runtime, is_function, expected
        return Prepared(code, is_auto, title, limits, blobs, *parts)

    parts = program.args, frozenset(program.env.items()), frozenset(files.items()), program.input_as
    key = found.key, chosen, parts, runtime, is_auto, limits, settings.trust_models
    prepared = _once((key, settings.check_native), blobs, make)
    # The equal function that it was made from may have changed since.
    if (native := prepared.examiner.native) and native.call.function is not program.module:
        native.call = call()._replace(named=prepared.expected.named)
    return prepared


def _limits(settings: Settings, defaults: Limits) -> Limits:
    fuel, memory, output = settings.fuel, settings.memory, settings.output_size
    return Limits(
        fuel if isinstance(fuel, int) else defaults.fuel,
        memory or defaults.memory,
        defaults.output if output is None else output,
    )


def _once(key: Hashable, blobs: BlobFolder, make: Callable[[], Prepared]) -> Prepared:
    key = key, blobs.folder
    with _lock():
        found = _remembered.pop(key, None)
        if found is None or not all(map(blobs.find, _sweepable(found.code))):
            found = make()
        _remembered[key] = found
        if len(_remembered) > _REMEMBERED:
            del _remembered[next(iter(_remembered))]
        return found


@lru_cache(maxsize=_REMEMBERED)
def _sweepable(code: Code) -> set[Blob]:
    """The blobs of a job that has ended are swept away, but packages stay in the user's cache."""
    files = code.files if isinstance(code, Setup) else {}
    kept = {blob for path, blob in files.items() if f"/{path}".startswith(packages.FOLDER)}
    return set(spec.blobs_of(code)) - kept


def _read_module(path: Path) -> bytes:
    try:
        mark = given.mark_of(path) if path.is_file() else None
    except OSError as error:
        raise BondworkError(f"cannot read {path}: {error.strerror}") from None
    return _remembered_module(path, mark) if mark else _module_in(path)


@lru_cache(maxsize=4)
def _remembered_module(path: Path, mark: tuple[int, ...]) -> bytes:
    return _module_in(path)


def _module_in(path: Path) -> bytes:
    module = read_limited(path, spec.MAX_MODULE)
    if not module.startswith(spec.WASM_HEADER):
        raise BondworkError(f"{path} is not a binary WebAssembly module")
    return module
