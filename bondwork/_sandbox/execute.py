"""Run one task in this process. The parties use a runner instead, which contains a crash."""

import errno
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext

from bondwork._base.errors import BondworkError
from bondwork._base.text import printable
from bondwork._work import chunks, functions, spec
from bondwork._work.blobs import BlobFolder
from bondwork._work.engine import unfit
from bondwork._work.host import DEFAULT_BOUNDS, CompileBounds, Guard, Host
from bondwork._work.image import Saved
from bondwork._work.spec import Code, HostFailure, MachineFailure, Output, Run, Work

_SHORTAGES = (errno.ENOMEM, errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE)


def execute(work: Work, blobs: BlobFolder | None = None) -> Output:
    """Return the output that every machine gives, or raise HostFailure if this one cannot."""
    return run(work, blobs=blobs).output


def run(
    work: Work,
    compiling: Guard = nullcontext,
    blobs: BlobFolder | None = None,
    bounds: CompileBounds = DEFAULT_BOUNDS,
) -> Run:
    """Run the task as `execute` does, and also report the fuel used and why it failed.

    A module that is in no cache is compiled inside `compiling(module)`. Of the bounds, only that
    of the cache holds in this process.
    """
    with _as_host_failure(work.program):
        if isinstance(work.program, str):
            return functions.run(work.program, work.input, work.limits)
        # Imported late: a worker that runs only functions never loads wasmtime.
        from bondwork._sandbox import sandbox

        host = Host(blobs or BlobFolder.of_user(), bounds, compiling)
        return sandbox.run(work.program, [work.input], work.limits, host)[0]


def run_chunk(program: Code, request: chunks.Request, host: Host) -> chunks.Ran:
    """Run each input as if it were a task of its own. With none, this only compiles the module."""
    with _as_host_failure(program):
        if isinstance(program, str):
            return chunks.run(request, functions.item_runner(program))
        from bondwork._sandbox import sandbox

        return sandbox.run_chunk(program, request, host)


def save_image(
    work: Work, blobs: BlobFolder, left_out: range, patches: Mapping[int, bytes]
) -> Saved:
    """Run a setup, and make an image of how it changed its memory, with `patches` written there."""
    with _as_host_failure(work.program):
        from bondwork._sandbox import sandbox

        return sandbox.on_thread(
            lambda: sandbox.checked(2).save_image(work, Host(blobs), left_out, patches)
        )


def measure_fuel(work: Work, blobs: BlobFolder | None = None) -> int:
    """Return the least fuel limit under which the task runs to its end.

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


def check_engine() -> None:
    """Raise a BondworkError if this machine cannot run modules as the others do."""
    try:
        from bondwork._sandbox import sandbox

        sandbox.on_thread(lambda: [sandbox.checked(version) for version in (1, 2)])
    except HostFailure:
        raise
    except (ImportError, AttributeError, TypeError) as error:
        raise unfit(f"lacks what the sandbox needs ({printable(str(error)[:100])})") from None
    except Exception as error:
        cause = printable(f"{type(error).__name__}: {error}"[:200])
        raise MachineFailure(f"the sandbox cannot start on this machine: {cause}") from None


@contextmanager
def _as_host_failure(program: Code) -> Iterator[None]:
    try:
        yield
    except HostFailure:
        raise
    except (Exception, SystemExit) as error:
        name = program if isinstance(program, str) else "the module"
        cause = printable(f"{type(error).__name__}: {error}"[:300])
        kind = MachineFailure if _is_shortage(error) else HostFailure
        raise kind(f"this machine failed to run {name}: {cause}") from error


def _is_shortage(error: BaseException) -> bool:
    if type(error).__module__.startswith("wasmtime"):  # It has the system's code only in its text.
        return any(int(code) in _SHORTAGES for code in re.findall(r"os error (\d+)", str(error)))
    return isinstance(error, MemoryError) or getattr(error, "errno", None) in _SHORTAGES
