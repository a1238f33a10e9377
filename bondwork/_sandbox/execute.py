"""Run one task in this process. The parties use a runner instead, which contains a crash."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from bondwork._base.errors import BondworkError
from bondwork._base.text import printable
from bondwork._work import functions, spec
from bondwork._work.blobs import BlobFolder
from bondwork._work.host import DEFAULT_BOUNDS, CompileBounds, Guard, Host
from bondwork._work.spec import Code, HostFailure, Limits, Output, Run, Work


def execute(work: Work, blobs: BlobFolder | None = None) -> Output:
    """The task's output, the same on every machine. Raises HostFailure if this one is at fault."""
    return run(work, blobs=blobs).output


def run(
    work: Work,
    compiling: Guard = nullcontext,
    blobs: BlobFolder | None = None,
    bounds: CompileBounds = DEFAULT_BOUNDS,
    keep_memory: bool = False,
) -> Run:
    """Like `execute`, with the fuel used and, for a failure, the reason in words.

    A module that is in no cache is compiled inside `compiling(module)`. Of the bounds, only that
    of the cache holds in this process. `keep_memory` fills in `Run.memory`.
    """
    with _as_host_failure(work.program):
        if isinstance(work.program, str):
            return functions.run(work.program, work.input, work.limits)
        # Imported late: a worker that runs only functions never loads wasmtime.
        from bondwork._sandbox import sandbox

        host = Host(blobs or BlobFolder.of_user(), bounds, compiling)
        return sandbox.run(work.program, [work.input], work.limits, host, keep_memory)[0]


def run_items(program: Code, limits: Limits, inputs: Sequence[bytes], host: Host) -> list[bytes]:
    """The encoded output for each input, as if each were a task of its own."""
    with _as_host_failure(program):
        if isinstance(program, str):
            return functions.run_items(program, inputs, limits)
        from bondwork._sandbox import sandbox

        return [each.output.encode() for each in sandbox.run(program, inputs, limits, host)]


def measure_fuel(work: Work, blobs: BlobFolder | None = None) -> int:
    """The least fuel limit under which the task runs to its end.

    The trial stays within `work.limits`, so that an endless loop ends. A task that stops early
    (a trap, bad input, a limit) has no such figure: BondworkError says why.
    """
    trial = run(work, blobs=blobs)
    status = trial.output.status
    if status == spec.OUT_OF_FUEL and isinstance(work.program, str):
        return trial.fuel  # A function states its fuel without running.
    if not spec.carries_data(status):
        raise BondworkError(f"the trial run ended with {status}: {printable(trial.detail)}")
    return max(trial.fuel, 1)


@contextmanager
def _as_host_failure(program: Code) -> Iterator[None]:
    try:
        yield
    except HostFailure:
        raise
    except (Exception, SystemExit) as error:
        name = program if isinstance(program, str) else "the module"
        cause = printable(f"{type(error).__name__}: {error}"[:300])
        raise HostFailure(f"this machine failed to run {name}: {cause}") from error
