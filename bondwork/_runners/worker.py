"""A worker is a process that runs one task at a time, so that a crash costs only that one.

It is a fresh interpreter, since multiprocessing would either copy the party's keys, locks and
sockets (fork) or run the user's script again (spawn).
"""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

from bondwork._base import clock, forks
from bondwork._runners import wire
from bondwork._work.blobs import BlobFolder
from bondwork._work.host import CompileBounds
from bondwork._work.known import KNOWN_MODULES
from bondwork._work.spec import Code, HostFailure, MachineFailure, Setup, encode_program, module_of

# A cancelled task that ends within this time is cheaper to wait for than its worker is to replace.
GRACE_SECONDS = 1.0
_SHUN_SECONDS = 600.0
_TOO_HARD = "the module takes too much time or memory to compile"

# When to try again each module that overwhelmed the compiler. Without this, every task of such a
# module would hold up a worker for minutes.
_shunned: dict[tuple[bytes, CompileBounds], float] = {}


class Worker:
    """Use `run` from one long-lived thread: on Linux the process dies with the thread."""

    def __init__(self, blobs: BlobFolder, bounds: CompileBounds) -> None:
        self._blobs, self._bounds = blobs, bounds
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._program: Code | None = None
        self._items: bytes | None = None  # The request that may be interrupted.
        self._spared: bytes | None = None  # The one that would have been, but for a compilation.
        self._runtimes: set[bytes] = set()  # The known modules that the process has compiled.
        self._killed = False

    def run(self, program: Code, items: bytes) -> bytes:
        """Return the reply to `wire.pack_items`, from a new process if there is no live one."""
        if _is_shunned(program, self._bounds):
            raise HostFailure(_TOO_HARD)
        self._live_process()  # First, since a new process has compiled nothing.
        module = program.module.hash if isinstance(program, Setup) else b""
        try:
            if module in KNOWN_MODULES and module not in self._runtimes:
                # Not interrupted: a runtime takes minutes to compile, and later tasks will need it.
                self._ask(program, wire.pack_items(wire.unpack_items(items)[0], []))
                self._runtimes.add(module)
            with self._lock:
                if self._spared is items:
                    raise MachineFailure("the task was cancelled")
                self._items = items
            return self._ask(program, items)
        finally:
            with self._lock:
                self._items = self._spared = None

    def _ask(self, program: Code, items: bytes) -> bytes:
        process = self._live_process()
        assert process.stdin and process.stdout
        same = program == self._program
        self._program, reply = program, b""
        try:
            wire.send(process.stdin, wire.SAME_PROGRAM if same else encode_program(program), items)
            while (reply := wire.receive(process.stdout)) in (wire.COMPILING, wire.COMPILED):
                pass
        except BaseException as error:
            code = self.reap()  # The pipes may hold half a message, so the process is of no use.
            if not isinstance(error, OSError | EOFError):
                raise
            # SIGPROF is the compiler's time limit, and wasmtime aborts when it cannot allocate.
            if reply == wire.COMPILING and code in (-signal.SIGPROF, -signal.SIGABRT):
                _shun(program, self._bounds)
                raise HostFailure(_TOO_HARD) from None
            how = f"signal {-code}" if code and code < 0 else f"exit code {code}"
            raise HostFailure(f"the worker died while it ran the task ({how})") from None
        return reply

    def interrupt(self, items: bytes) -> None:
        """End the process if it is still at this very request. Any thread may call this."""
        with self._lock:
            if self._process and self._items is items:
                _end(self._process)
            elif self._items is None:
                self._spared = items

    def kill(self) -> None:
        """End the process and start no other. Any thread may call this."""
        with self._lock:
            self._killed = True
            if self._process:
                _end(self._process)

    def reap(self) -> int | None:
        """End the process, free what it held, and give its exit code."""
        process, self._program = self._process, None
        if process is None:
            return None
        self._runtimes.clear()
        _end(process)
        with suppress(OSError), process:  # Leaving the block closes the pipes and waits.
            pass
        with self._lock:
            self._process = None
        return process.returncode

    def _live_process(self) -> subprocess.Popen[bytes]:
        if self._process and self._process.poll() is not None:
            self.reap()
        with self._lock:
            if self._killed:
                raise MachineFailure("the runner is closed")
            self._process = self._process or _start(self._blobs, self._bounds)
            return self._process


def _start(blobs: BlobFolder, bounds: CompileBounds) -> subprocess.Popen[bytes]:
    env = {name: value for name, value in os.environ.items() if not name.startswith("BONDWORK_")}
    # The worker must find the same functions as `installed()` does here.
    env["PYTHONPATH"] = os.pathsep.join(str(entry) or os.curdir for entry in sys.path)
    command = [sys.executable, "-P", "-m", "bondwork._runners.worker_main"]
    try:
        with forks.held_off:
            process = subprocess.Popen(
                [*command, *map(str, (os.getpid(), blobs.folder.absolute(), *bounds))],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=env,
                start_new_session=True,  # Out of reach of the terminal's Ctrl-C.
            )
            forks.private(process.stdin), forks.private(process.stdout)
    except OSError as error:
        raise MachineFailure(f"cannot start a worker: {error}") from None
    return process


def _end(process: subprocess.Popen[bytes]) -> None:
    """The worker leads a group of its own, so the processes that a function started end too."""
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)


def _shun(program: Code, bounds: CompileBounds) -> None:
    assert not isinstance(program, str)
    now = clock.monotonic()
    for key, until in _shunned.copy().items():
        if until <= now:
            _shunned.pop(key, None)
    _shunned[module_of(program).hash, bounds] = now + _SHUN_SECONDS


def _is_shunned(program: Code, bounds: CompileBounds) -> bool:
    if isinstance(program, str) or not _shunned:
        return False
    return _shunned.get((module_of(program).hash, bounds), 0) > clock.monotonic()
