"""Runs a function on one input in a forked child, which has all that the caller has loaded."""

import os
import pickle
import signal
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

from bondwork._base import clock, forks
from bondwork._python.guest import chance, codec
from bondwork._python.native.confinement import FILE_EVENTS, confine
from bondwork._python.native.watching import Use, Watcher
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.spec import MAX_OUTPUT, MIB

_GRACE_SECONDS, _POLL_SECONDS = 1.0, 0.002
# Pointers are twice as wide here, and libraries set addresses aside that they never use.
_MEMORY_FACTOR, _SPARE_MEMORY = 2, 1024 * MIB


class Call(NamedTuple):
    """This is a function with what its tasks are given."""

    function: Callable[[Any], Any]
    named: Mapping[str, object]
    """Its inputs and values may name these classes and functions."""
    generators: Sequence[Any]
    """These random generators are sent with it."""
    env: Mapping[str, str]
    files: Mapping[str, Blob | None]
    data: Sequence[Path]
    """These files of the user's packages are sent with it."""
    memory: int


class NativeRun(NamedTuple):
    """It has neither a value nor an error if the child was stopped or hindered."""

    value: bytes | None = None
    error: tuple[str, str] | None = None
    """These are the name of the exception's class and its message."""
    uses: Sequence[Use] = ()
    may_draw: bool = False
    has_drawn_from_module: bool = False
    """It changed the generator of `random`, or that of `numpy.random`."""
    has_drawn_from_sent: bool = False
    has_drawn_from_library: bool = False
    """It drew from a generator that a library made earlier, which each child has a copy of."""
    is_late: bool = False

    @property
    def has_ended(self) -> bool:
        return self.value is not None or self.error is not None


class _Late(BaseException):
    pass


def run(call: Call, data: bytes, blobs: BlobFolder, seconds: float, shift: bool) -> NativeRun:
    """With `shift`, the generators that are sent start from other states than they have."""
    with suppress(OSError, EOFError, pickle.UnpicklingError), forks.Stack() as stack:
        scratch = stack.temporary_folder().resolve()
        _lay_out(call.files, blobs, scratch)
        report = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            child = os.fork()  # A lock that another thread holds can only make the child late.
        if not child:
            try:
                _end_after(seconds)
                _report(_in_child(call, data, scratch, report.fileno(), seconds, shift), report)
            finally:
                os._exit(0)
        if not _wait(child, seconds + _GRACE_SECONDS):
            return NativeRun(is_late=True)
        report.seek(0)
        found: NativeRun = pickle.load(report)
        return found
    return NativeRun()


def _lay_out(files: Mapping[str, Blob | None], blobs: BlobFolder, scratch: Path) -> None:
    """A link costs nothing, and the child may not write through one."""
    for name, blob in files.items():
        (scratch / name).parent.mkdir(parents=True, exist_ok=True)
        if blob is None:
            (scratch / name).mkdir(exist_ok=True)
        elif stored := blobs.find(blob):
            (scratch / name).symlink_to(stored.absolute())


def _wait(child: int, seconds: float) -> bool:
    """Say whether the child ended in time. It is gone afterwards, even after Ctrl-C."""
    end, has_ended = clock.monotonic() + seconds, False
    try:
        while not (has_ended := os.waitpid(child, os.WNOHANG)[0] != 0) and clock.monotonic() < end:
            clock.sleep(_POLL_SECONDS)
    except ChildProcessError:  # The program reaps its children itself.
        has_ended = True
    finally:
        if not has_ended:
            with suppress(OSError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
    return has_ended


def _end_after(seconds: float) -> None:
    """End this child a little after its parent would, since the parent may have been killed."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, seconds + 2 * _GRACE_SECONDS)


def _report(found: NativeRun, report: IO[bytes]) -> None:
    pickle.dump(found, report)
    report.flush()


def _in_child(
    call: Call, data: bytes, scratch: Path, kept: int, seconds: float, shift: bool
) -> NativeRun:
    refusals: set[str] = set()
    watcher, memory = Watcher(scratch, call.env, call.data), _MEMORY_FACTOR * call.memory
    os.environ.update(call.env)
    watcher.start()
    confine(scratch, kept, memory + _SPARE_MEMORY, seconds, refusals.add)
    argument = codec.loads(data, call.named.get, trusted=True)
    chance.reseed()
    for generator in call.generators if shift else ():
        for _ in range(1 + os.urandom(1)[0]):
            generator.random()
    of_modules, of_sent = chance.states(), pickle.dumps(call.generators)
    found = _ending(lambda: watcher.call(call.function, argument), call.named, seconds)
    # Libraries do without a process or a connection, but a file's error may show in the value.
    if (found.error and refusals) or refusals & FILE_EVENTS or watcher.has_sandbox_path:
        found = NativeRun(is_late=found.is_late)
    from_module = chance.states() != of_modules
    from_sent = pickle.dumps(call.generators) != of_sent
    may_draw = from_module or watcher.has_seeded()
    return found._replace(
        uses=watcher.all_uses(),
        may_draw=may_draw,
        has_drawn_from_module=from_module,
        has_drawn_from_sent=from_sent,
        has_drawn_from_library=watcher.has_drawn() and not (may_draw or from_sent),
    )


def _ending(call: Callable[[], object], named: Mapping[str, object], seconds: float) -> NativeRun:
    """An alarm stops the function, so that what it has used so far can still be reported."""

    def stop(*_: object) -> None:
        _end_after(0)  # The function may catch the exception and go on.
        raise _Late

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        value = call()
    except _Late:
        return NativeRun(is_late=True)
    except MemoryError:
        return NativeRun()
    except BaseException as error:
        return NativeRun(error=(type(error).__name__, f"{error!s:.200}"))
    finally:
        _end_after(seconds)
    with suppress(codec.Unfit):
        if len(encoded := codec.dumps(value, codec.Names(named))) <= 2 * MAX_OUTPUT:
            return NativeRun(encoded)
    return NativeRun()
