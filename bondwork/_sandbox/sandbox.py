"""Run an untrusted WASI module under wasmtime.

A result is made only from what is known to be the same everywhere. Whatever else goes wrong
propagates as an exception, which `execute` reports as a failure of the host.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import cache
from queue import SimpleQueue
from typing import Any, TypeVar

import wasmtime

from bondwork._base import forks, threads
from bondwork._sandbox import probe
from bondwork._sandbox.wasi import calls
from bondwork._sandbox.wasi.calls import Stop
from bondwork._sandbox.wasi.file_calls import FileSystemCalls
from bondwork._sandbox.wasi.given_files import Contents, require_files
from bondwork._sandbox.wasm import address_space
from bondwork._sandbox.wasm.compiler import THREAD_STACK, Compiled, Compiler
from bondwork._sandbox.wasm.instance import Guest, standard_trap
from bondwork._work import engine, spec
from bondwork._work.host import Host
from bondwork._work.spec import MIB, PAGE, Limits, Output, Run, Setup

_EXCEPTION_HEAP = 64 * MIB  # wasmtime's limit on a memory holds for this heap too.

T = TypeVar("T")
_Job = tuple[Callable[[], Any], Future[Any]]


def run(
    program: bytes | Setup,
    inputs: Sequence[bytes],
    limits: Limits,
    host: Host,
    keep_memory: bool = False,
) -> list[Run]:
    """Run a module on each input, from any thread."""
    version = spec.version_of(program)
    return on_thread(lambda: checked(version).run(program, inputs, limits, host, keep_memory))


@cache
def checked(version: int) -> "Sandbox":
    """Return the sandbox for a version, once it has passed the probe. Use `on_thread`."""
    sandbox = Sandbox(version, compact=address_space.limit() is not None)
    if wrong := probe.failures(version, sandbox.run):
        cases = ", ".join(wrong[:3]) + (f" and {len(wrong) - 3} more" if len(wrong) > 3 else "")
        raise engine.unfit(f"does not count fuel or compute as other parties do (for {cases})")
    return sandbox


def on_thread(job: Callable[[], T]) -> T:
    future: Future[T] = Future()
    _jobs().put((job, future))
    return future.result()


@forks.per_process
def _jobs() -> SimpleQueue[_Job]:
    """Start the one thread that runs modules, whose native stack has a known size."""
    jobs: SimpleQueue[_Job] = SimpleQueue()

    def serve() -> None:
        while True:
            job, future = jobs.get()
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)
            del job, future  # They may be large, and the next may be long in coming.

    address_space.require(THREAD_STACK + 256 * MIB, "to start")
    threads.start("sandbox", serve, stack=THREAD_STACK)
    return jobs


class Sandbox:
    """It runs works of one version, one at a time. `settings` replace those of wasmtime."""

    def __init__(self, version: int, compact: bool = False, **settings: object) -> None:
        self._compiler = Compiler(version, compact, settings)

    def run(
        self,
        program: bytes | Setup,
        inputs: Sequence[bytes],
        limits: Limits,
        host: Host,
        keep_memory: bool = False,
    ) -> list[Run]:
        if isinstance(program, Setup):
            require_files(program, host.blobs.folder)
        with Contents(host.blobs) as contents:
            compiled = self._compiler.compiled(program, host)
            if isinstance(compiled, str):
                return [Run(Output(spec.INVALID_MODULE), detail=compiled)] * len(inputs)
            if (needed := compiled.least_pages * PAGE) > limits.memory:
                detail = f"it needs {needed:,} bytes to start"
                return [Run(Output(spec.OUT_OF_MEMORY), detail=detail)] * len(inputs)

            def system_for(guest: Guest, data: bytes) -> calls.System:
                if isinstance(program, Setup):
                    return FileSystemCalls(guest, program, data, limits, contents)
                return calls.System(guest, data, limits.output)

            return [self._run(compiled, system_for, data, limits, keep_memory) for data in inputs]

    def _run(
        self,
        compiled: Compiled,
        system_for: Callable[[Guest, bytes], calls.System],
        data: bytes,
        limits: Limits,
        keep_memory: bool,
    ) -> Run:
        pages = limits.memory // PAGE
        if compiled.most_pages is not None:
            pages = min(pages, compiled.most_pages)
        with wasmtime.Store(self._compiler.engine) as store:
            store.set_limits(memory_size=max(pages * PAGE, _EXCEPTION_HEAP))
            # Setting up is free: what it would cost depends on how this host maps memory.
            store.set_fuel(spec.MAX_FUEL)
            address_space.require(compiled.least_pages * PAGE + 128 * MIB, "for this module")
            try:
                instance = compiled.module.instantiate(store)
            except wasmtime.Trap as trap:  # A data or element segment is out of bounds.
                return Run(Output(spec.TRAP), detail=standard_trap(trap))
            guest = Guest(store, instance, limits.fuel, pages)
            system = system_for(guest, data)
            self._compiler.imports.current = guest, system
            try:
                status, detail = guest.run()
            finally:
                self._compiler.imports.current = None
            memory = bytes(guest.memory()) if keep_memory else b""
        try:
            if spec.carries_data(status):
                output = Output(status, bytes(system.stdout), system.output_files())
            else:
                output = Output(status)
        except Stop as stop:
            output, detail = Output(stop.status), stop.detail
        return Run(output, guest.fuel_used(), detail, bytes(system.stderr), memory)
