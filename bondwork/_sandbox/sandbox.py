"""Run an untrusted WASI module under wasmtime.

A result is made only from what is known to be the same everywhere. Whatever else goes wrong
propagates as an exception, which `execute` reports as a failure of the host.
"""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

import wasmtime

from bondwork._base import forks, threads
from bondwork._sandbox import probe
from bondwork._sandbox.wasi import calls
from bondwork._sandbox.wasi.calls import Stop
from bondwork._sandbox.wasi.file_calls import FileSystemCalls
from bondwork._sandbox.wasi.given_files import Contents, require_files
from bondwork._sandbox.wasm import address_space
from bondwork._sandbox.wasm.compiler import THREAD_STACK, Compiled, Compiler
from bondwork._sandbox.wasm.images import Start, Starts
from bondwork._sandbox.wasm.instance import Guest, standard_trap
from bondwork._work import chunks, engine, image, spec
from bondwork._work.host import Host
from bondwork._work.image import Saved
from bondwork._work.spec import MIB, PAGE, Limits, Output, Run, Setup, Work

_EXCEPTION_HEAP = 64 * MIB  # wasmtime's limit on a memory holds for this heap too.

T = TypeVar("T")
_Job = tuple[Callable[[], Any], Future[Any]]
_thread = threading.local()


def run(program: bytes | Setup, inputs: Sequence[bytes], limits: Limits, host: Host) -> list[Run]:
    """Run a module on each input, from any thread."""
    return on_thread(lambda: _sandbox_for(program).run(program, inputs, limits, host))


def run_chunk(program: bytes | Setup, request: chunks.Request, host: Host) -> chunks.Ran:
    """Run a module on the inputs of a chunk, from any thread. Compiling takes none of its time."""

    def run_all() -> chunks.Ran:
        with _sandbox_for(program).running(program, request.limits, host) as run_one:

            def run_item(data: bytes, limits: Limits) -> tuple[bytes, int]:
                done = run_one(data, limits)
                return done.output.encode(), done.fuel

            return chunks.run(request, run_item)

    return on_thread(run_all)


def _sandbox_for(program: bytes | Setup) -> "Sandbox":
    # Images change nothing of how a module is compiled.
    return checked(min(spec.version_of(program), 2))


@cache
def checked(version: int) -> "Sandbox":
    """Return the sandbox for a version, once it has passed the probe. Use `on_thread`."""
    sandbox = Sandbox(version, compact=address_space.limit() is not None)
    if wrong := probe.failures(version, sandbox.run):
        cases = ", ".join(wrong[:3]) + (f" and {len(wrong) - 3} more" if len(wrong) > 3 else "")
        raise engine.unfit(f"does not count fuel or compute as other parties do (for {cases})")
    return sandbox


def on_thread(job: Callable[[], T]) -> T:
    if getattr(_thread, "runs_modules", False):
        return job()
    future: Future[T] = Future()
    _jobs().put((job, future))
    return future.result()


@forks.per_process
def _jobs() -> SimpleQueue[_Job]:
    """Start the one thread that runs modules, whose native stack has a known size."""
    jobs: SimpleQueue[_Job] = SimpleQueue()

    def serve() -> None:
        _thread.runs_modules = True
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


class _Ready(NamedTuple):
    """A program has all of this in common for its inputs."""

    program: bytes | Setup
    compiled: Compiled
    limits: Limits
    most_pages: int
    start: Start | None


class Sandbox:
    """It runs works of one version, one at a time. `settings` replace those of wasmtime."""

    def __init__(self, version: int, compact: bool = False, **settings: object) -> None:
        self._compiler = Compiler(version, compact, settings)
        self._starts = Starts()

    def run(
        self, program: bytes | Setup, inputs: Sequence[bytes], limits: Limits, host: Host
    ) -> list[Run]:
        with self.running(program, limits, host) as run_one:
            return [run_one(data, limits) for data in inputs]

    @contextmanager
    def running(
        self, program: bytes | Setup, limits: Limits, host: Host
    ) -> Iterator[Callable[[bytes, Limits], Run]]:
        """Compile the program, and give what runs one input. Other limits cost more time."""
        ready_for = lru_cache(1)(lambda own: self._ready(program, own, host))

        def run_one(data: bytes, own: Limits) -> Run:
            try:
                return self._run(ready_for(own), data, contents)
            except Stop as stop:  # The program cannot start, whatever its input.
                fuel = own.fuel + 1 if stop.status == spec.OUT_OF_FUEL else stop.fuel
                return Run(Output(stop.status), fuel, stop.detail)

        with Contents(host.blobs) as contents:
            with suppress(Stop):
                ready_for(limits)
            yield run_one

    def save_image(
        self, work: Work, host: Host, left_out: range, patches: Mapping[int, bytes]
    ) -> Saved:
        setup = work.program
        assert isinstance(setup, Setup)
        with Contents(host.blobs) as contents:
            try:
                ready = self._ready(setup, work.limits, host)
                with self._guest(ready) as guest, self._guest(ready) as unused:
                    system = FileSystemCalls(guest, setup, work.input, work.limits, contents)
                    output = self._to_end(guest, system).output
                    if not spec.carries_data(output.status):
                        return Saved(output)
                    for address, data in patches.items():
                        guest.write(address, data)
                    made = image.difference(unused.memory(), guest.memory(), left_out)
                    return Saved(output, made, system.has_drawn, system.holds_more)
            except Stop as stop:
                return Saved(Output(stop.status))

    def _ready(self, program: bytes | Setup, limits: Limits, host: Host) -> _Ready:
        if isinstance(program, Setup):
            require_files(program, host.blobs.folder)
        compiled = self._compiler.compiled(program, host)
        if isinstance(compiled, str):
            raise Stop(spec.INVALID_MODULE, compiled)
        if (needed := compiled.least_pages * PAGE) > limits.memory:
            raise Stop(spec.OUT_OF_MEMORY, f"it needs {needed:,} bytes to start")
        pages = limits.memory // PAGE
        if compiled.most_pages is not None:
            pages = min(pages, compiled.most_pages)
        ready = _Ready(program, compiled, limits, pages, None)
        if not isinstance(program, Setup) or not program.images:
            return ready

        @contextmanager
        def usual() -> Iterator[memoryview]:
            with self._guest(ready) as guest:
                yield guest.memory()

        start = self._starts.of(program, compiled.least_pages, limits, pages, host.blobs, usual)
        return ready._replace(start=start)

    def _run(self, ready: _Ready, data: bytes, contents: Contents) -> Run:
        program, limits = ready.program, ready.limits
        with self._guest(ready) as guest:
            if isinstance(program, Setup):
                return self._to_end(guest, FileSystemCalls(guest, program, data, limits, contents))
            return self._to_end(guest, calls.System(guest, data, limits.output))

    @contextmanager
    def _guest(self, ready: _Ready) -> Iterator[Guest]:
        least_pages = ready.start.pages if ready.start else ready.compiled.least_pages
        with wasmtime.Store(self._compiler.engine) as store:
            store.set_limits(memory_size=max(ready.most_pages * PAGE, _EXCEPTION_HEAP))
            # Setting up is free: what it would cost depends on how this host maps memory.
            store.set_fuel(spec.MAX_FUEL)
            address_space.require(least_pages * PAGE + 128 * MIB, "for this module")
            try:
                instance = ready.compiled.module.instantiate(store)
            except wasmtime.Trap as trap:  # A data or element segment is out of bounds.
                raise Stop(spec.TRAP, standard_trap(trap)) from None
            guest = Guest(store, instance, ready.limits.fuel, ready.most_pages)
            if ready.start:
                guest.start_from(ready.start)
            yield guest

    def _to_end(self, guest: Guest, system: calls.System) -> Run:
        self._compiler.imports.current = guest, system
        try:
            status, detail = guest.run()
        finally:
            self._compiler.imports.current = None
        try:
            if spec.carries_data(status):
                output = Output(status, bytes(system.stdout), system.output_files())
            else:
                output = Output(status)
        except Stop as stop:
            output, detail = Output(stop.status), stop.detail
        return Run(output, guest.fuel_used(), detail, bytes(system.stderr))
