"""One worker process, seen from outside. It runs a task at a time, so a crash costs that one.

It is a fresh interpreter, since multiprocessing would either copy the party's keys, locks and
sockets (fork) or run the user's script again (spawn).
"""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

from bondwork._work import wire
from bondwork._work.spec import HostFailure, Output, Work, program_hash

COMPILE_SECONDS = 120.0  # Of processor time, so a busy machine makes no difference.
_SHUN_SECONDS = 600.0

# When to try again each module that overwhelmed the compiler. Without this, every task of such a
# module would hold up a worker for minutes.
_shunned: dict[bytes, float] = {}
_shunned_lock = threading.Lock()


class Worker:
    """Use `run` from one long-lived thread: on Linux the process dies with the thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._program: bytes | str | None = None
        self._killed = False

    def run(self, work: Work) -> Output:
        """Run a task, starting a process first if there is no live one."""
        if _is_shunned(work.program):
            raise HostFailure("the module takes too much time or memory to compile")
        process = self._live_process()
        assert process.stdin and process.stdout
        same = work.program == self._program
        self._program = None
        try:
            program = wire.SAME_PROGRAM if same else wire.pack_program(work.program)
            wire.send(process.stdin, program, wire.pack_task(work))
            reply = wire.receive(process.stdout)
        except BaseException as error:
            code = self.reap()  # The pipes may hold half a message, so the process is of no use.
            if not isinstance(error, OSError | EOFError):
                raise
            raise _death(work.program, code) from None
        output = wire.unpack_reply(reply)
        self._program = work.program
        return output

    def kill(self) -> None:
        """End the process and start no other. Any thread may call this."""
        with self._lock:
            self._killed = True
            if self._process:
                self._process.kill()

    def reap(self) -> int | None:
        """End the process, free what it held, and give its exit code."""
        process, self._program = self._process, None
        if process is None:
            return None
        process.kill()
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
                raise HostFailure("the runner is closed")
            self._process = self._process or _start()
            return self._process


def _start() -> subprocess.Popen[bytes]:
    env = {name: value for name, value in os.environ.items() if not name.startswith("BONDWORK_")}
    # The worker must find the same functions as `installed()` does here.
    env["PYTHONPATH"] = os.pathsep.join(str(entry) or os.curdir for entry in sys.path)
    command = [sys.executable, "-P", "-m", "bondwork._work.worker_main"]
    try:
        return subprocess.Popen(
            [*command, str(os.getpid()), str(COMPILE_SECONDS)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=env,
            start_new_session=True,  # Out of reach of the terminal's Ctrl-C.
        )
    except OSError as error:
        raise HostFailure(f"cannot start a worker: {error}") from None


def _death(program: bytes | str, code: int | None) -> HostFailure:
    # SIGPROF is the compiler's time limit, and wasmtime aborts when it cannot allocate.
    if isinstance(program, bytes) and code in (-signal.SIGPROF, -signal.SIGABRT):
        with _shunned_lock:
            now = time.monotonic()
            for stale in [key for key, until in _shunned.items() if until <= now]:
                del _shunned[stale]
            _shunned[program_hash(program)] = now + _SHUN_SECONDS
        return HostFailure("the module takes too much time or memory to compile")
    how = f"signal {-code}" if code and code < 0 else f"exit code {code}"
    return HostFailure(f"the worker died while it ran the task ({how})")


def _is_shunned(program: bytes | str) -> bool:
    if isinstance(program, str) or not _shunned:
        return False
    return _shunned.get(program_hash(program), 0) > time.monotonic()
