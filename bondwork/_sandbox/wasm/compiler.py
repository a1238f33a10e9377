"""Turn a module into native code once, with wasmtime's settings and two caches."""

import os
import platform
from collections import OrderedDict
from contextlib import nullcontext, suppress
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

import wasmtime
from wasmtime import _bindings

from bondwork._base import clock
from bondwork._base.disk.cache import cache_folder
from bondwork._sandbox.wasi import given_files
from bondwork._sandbox.wasi.calls import System
from bondwork._sandbox.wasi.file_calls import FileSystemCalls
from bondwork._sandbox.wasm import address_space, instrument
from bondwork._sandbox.wasm.binary import InvalidModule
from bondwork._sandbox.wasm.instance import Imports
from bondwork._sandbox.wasm.module_cache import ModuleCache
from bondwork._work import spec
from bondwork._work.blobs import Blob
from bondwork._work.engine import wasmtime_release
from bondwork._work.host import Host
from bondwork._work.known import KNOWN_MODULES
from bondwork._work.spec import MIB, MachineFailure, Setup

CACHED_MODULES = 8  # In memory.
WORTH_KEEPING_SECONDS = 0.1
# A slot of the counted stack stands for a value of 16 bytes at most; the rest is margin.
_NATIVE_STACK = 256 * MIB
THREAD_STACK = _NATIVE_STACK + 8 * MIB  # WASI calls run on top of the module's frames.
_SMALL_MODULE = 64 * 1024
_FIRST_PROCESS = os.getpid()

# Every switch is set, so that a changed default cannot change which modules are valid.
_FEATURES_ON = ("bulk_memory", "multi_value", "reference_types", "simd", "tail_call")
_FEATURES_OF_2 = ("exceptions", "threads")
_FEATURES_OFF = (
    *("component_model", "custom_page_sizes", "function_references", "gc", "memory64"),
    *("multi_memory", "relaxed_simd", "stack_switching", "wide_arithmetic"),
)


def configure(version: int, compact: bool = False, **settings: object) -> wasmtime.Config:
    """Return the settings for works of a version.

    Usually a memory lies in 4 GiB of address space, which spares checking each access. A `compact`
    one takes little more than its size, and moves as it grows. `settings` have the last word.
    """
    config = wasmtime.Config()
    enabled = _FEATURES_ON + (_FEATURES_OF_2 if version == 2 else ())
    for feature in (*_FEATURES_ON, *_FEATURES_OF_2, *_FEATURES_OFF):
        setattr(config, f"wasm_{feature}", feature in enabled)
    config.gc_support = version == 2  # Exceptions live on wasmtime's collected heap.
    config.consume_fuel = True
    config.cranelift_nan_canonicalization = True
    config.max_wasm_stack = _NATIVE_STACK
    # Unused, but wasmtime wants it no smaller, and its binding has no setter for it.
    _bindings.wasmtime_config_async_stack_size_set(config.ptr(), THREAD_STACK)
    config.memory_may_move = compact
    if compact:
        config.memory_reservation = 0
        config.memory_reservation_for_growth = 64 * MIB
        config.memory_guard_size = spec.PAGE
    config.parallel_compilation = False  # One worker, one core.
    for name, value in settings.items():
        setattr(config, name, value)
    return config


def validate(engine: wasmtime.Engine, module: bytes) -> None:
    if not module.startswith(spec.WASM_HEADER):
        raise InvalidModule("it is not a binary WebAssembly module of version 1")
    try:
        wasmtime.Module.validate(engine, module)
    except wasmtime.WasmtimeError as error:
        # A fault in the module always has a place in it; a lack of memory has none.
        if "(at offset 0x" not in str(error):
            raise
        raise InvalidModule(" ".join(str(error).split())[:300]) from None


class Compiled(NamedTuple):
    module: wasmtime.InstancePre
    least_pages: int
    most_pages: int | None


class Compiler:
    """It compiles works of one version. `settings` are those of `configure`."""

    def __init__(self, version: int, compact: bool, settings: dict[str, object]) -> None:
        self._configure = partial(configure, version, compact, **settings)
        self.engine = new_engine(self._configure())
        self.imports = Imports(self.engine, System if version == 1 else FileSystemCalls, compact)
        self._rules = instrument.RULES[version]
        maker = instrument.REVISION, wasmtime_release(), platform.machine()
        self._label = repr((version, compact, settings, maker)).encode()
        self._recent: OrderedDict[Blob, Compiled | str] = OrderedDict()

    def compiled(self, program: bytes | Setup, host: Host) -> Compiled | str:
        """Return the module made ready to run, or why it is invalid."""
        blob = spec.module_of(program)
        if isinstance(program, Setup) and blob != given_files.EMPTY:
            given_files.find(host.blobs, blob)
        if blob not in self._recent:
            try:
                with self._module(program, host) as module:
                    self._recent[blob] = self._link(module)
            except InvalidModule as error:
                self._recent[blob] = str(error)
            if len(self._recent) > CACHED_MODULES:
                self._recent.popitem(last=False)
        self._recent.move_to_end(blob)
        return self._recent[blob]

    def _module(self, program: bytes | Setup, host: Host) -> wasmtime.Module:
        blob = spec.module_of(program)
        disk = ModuleCache(cache_folder() / "compiled-1", host.bounds.cache)
        key = sha256(self._label + blob.hash).hexdigest()
        if module := self._load(disk.find(key)):
            return module
        with disk.compiling(key) if blob.size > _SMALL_MODULE else nullcontext():
            if module := self._load(disk.find(key)):  # Another process has just made it.
                return module
            code = program if isinstance(program, bytes) else given_files.read(host.blobs, blob)
            address_space.require(32 * MIB + 40 * blob.size, "to compile this module")
            started = clock.processor()
            with host.compiling(blob):
                validate(self.engine, code)
                code = instrument.instrument(code, self._rules)
                # The module is valid, so an error from here on is the host's.
                module = self._compile(code, blob.hash in KNOWN_MODULES)
            if clock.processor() - started < WORTH_KEEPING_SECONDS or not host.bounds.cache:
                return module
            # Code that is mapped from the file is shared by all the workers.
            kept = disk.keep(key, module.serialize(), blob.hash in KNOWN_MODULES)
            return self._load(kept) or module

    def _compile(self, code: bytes, is_known: bool) -> wasmtime.Module:
        # wasmtime's threads do not survive a fork, and each takes address space.
        if not is_known or os.getpid() != _FIRST_PROCESS or address_space.limit():
            return wasmtime.Module(self.engine, code)
        # A runtime is large, and all who need it wait for it: use every core.
        with wasmtime.Module(new_engine(self._configure(parallel_compilation=True)), code) as made:
            return wasmtime.Module.deserialize(self.engine, made.serialize())

    def _load(self, path: Path | None) -> wasmtime.Module | None:
        if path:
            with suppress(wasmtime.WasmtimeError):
                return wasmtime.Module.deserialize_file(self.engine, str(path))
            with suppress(wasmtime.WasmtimeError, OSError):  # The disk may be mounted noexec.
                return wasmtime.Module.deserialize(self.engine, path.read_bytes())
            with suppress(OSError):  # It was made for another processor.
                path.unlink()
        return None

    def _link(self, module: wasmtime.Module) -> Compiled:
        memory = next(each.type for each in module.exports if each.name == instrument.MEMORY)
        assert isinstance(memory, wasmtime.MemoryType)
        return Compiled(
            self.imports.linker.instantiate_pre(module), memory.limits.min, memory.limits.max
        )


def new_engine(config: wasmtime.Config) -> wasmtime.Engine:
    engine = wasmtime.Engine(config)
    if not engine.ptr():  # The binding does not check, and would crash later.
        raise MachineFailure("wasmtime cannot be set up on this machine")
    return engine
