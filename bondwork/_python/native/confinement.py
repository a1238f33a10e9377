"""Keeps a forked child from changing anything outside its scratch folder.

The code is the user's own, so this guards against accidents and not against an attacker. Nothing
here can be undone, and only a child that is about to end may call it.
"""

import ctypes
import errno
import gc
import logging
import mmap
import os
import resource
import signal
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from bondwork._work.spec import MIB

PROCESS_EVENTS = {
    *("os.system", "os.fork", "os.forkpty", "os.exec", "os.posix_spawn", "subprocess.Popen"),
    *("_posixsubprocess.fork_exec", "_posixshmem.shm_open"),
}
NETWORK_EVENTS = {
    *("socket.connect", "socket.sendto", "socket.sendmsg", "socket.getaddrinfo"),
    *("socket.gethostbyname", "socket.gethostbyaddr", "socket.getnameinfo"),
}
_REFUSED = {
    *PROCESS_EVENTS,
    *NETWORK_EVENTS,
    *("socket.bind", "os.kill", "os.killpg", "os.mkfifo", "os.mknod", "syslog.syslog"),
    *("dbm.gnu.open", "dbm.ndbm.open"),
}
# Python reports none of these to an audit hook by itself.
_UNAUDITED = (
    *("_posixsubprocess.fork_exec", "_posixshmem.shm_open", "os.mkfifo", "os.mknod"),
    *("dbm.gnu.open", "dbm.ndbm.open"),
)
# Each event changes the paths at these places among its arguments.
_CHANGES = {
    **dict.fromkeys(("os.remove", "os.rmdir", "os.mkdir", "os.truncate", "os.utime"), (0,)),
    **dict.fromkeys(("os.chmod", "os.chown", "os.chflags", "shutil.rmtree"), (0,)),
    **dict.fromkeys(("os.setxattr", "os.removexattr", "sqlite3.connect"), (0,)),
    **dict.fromkeys(("os.rename", "os.link"), (0, 1)),
    "os.symlink": (1,),
}
FILE_EVENTS = {"open", *_CHANGES}
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_LARGEST_FILE = 1024 * MIB


def confine(
    scratch: Path, kept: int, memory: int, seconds: float, note: Callable[[str], None]
) -> None:
    """`kept` is the one descriptor that stays open, and `note` gets each event that is refused."""
    gc.freeze()  # The parent's garbage is for the parent to finalize.
    _leave_streams(kept)
    _protect_shared_memory()
    _limit(memory, seconds)
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_DFL)
    if pools := sys.modules.get("threadpoolctl"):
        pools.threadpool_limits(1)  # OpenMP would wait for threads that only the parent has.
    sys.path[:] = [str(Path(entry).absolute()) for entry in sys.path]
    sys.dont_write_bytecode = True
    (scratch / "tmp").mkdir(exist_ok=True)
    tempfile.tempdir = str(scratch / "tmp")
    os.chdir(scratch)
    for event in _UNAUDITED:
        module, _, name = event.rpartition(".")
        with suppress(ImportError):
            setattr(import_module(module), name, partial(_audit, event))

    def refuse(event: str, args: tuple[Any, ...]) -> None:
        if event in _REFUSED or any(map(partial(_is_outside, scratch), _changed(event, args))):
            note(event)
            raise PermissionError(errno.EPERM, "a native trial may not do this")

    sys.addaudithook(refuse)


def _audit(event: str, *args: object, **named: object) -> None:
    sys.audit(event)


def _changed(event: str, args: tuple[Any, ...]) -> list[Any]:
    if event != "open":
        paths = [args[place] for place in _CHANGES.get(event, ())]
        return [f"/dev/fd/{path}" if isinstance(path, int) else path for path in paths]
    path, mode, flags = args
    if isinstance(path, int):  # It was checked when it was opened.
        return []
    # With a folder's descriptor as `dir_fd`, any name could lead into that folder.
    return [path] if flags & _WRITING or (mode is None and os.path.isdir(path)) else []  # noqa: PTH112


def _is_outside(scratch: Path, path: Any) -> bool:
    name = os.fsdecode(path)
    real = Path(os.path.realpath(name.removeprefix("file:")))  # SQLite takes a URL too.
    return name != os.devnull and not real.is_relative_to(scratch)


def _leave_streams(kept: int) -> None:
    """The parent's files, connections and logs must get nothing, and keep their positions."""
    signal.set_wakeup_fd(-1)
    nothing = os.open(os.devnull, os.O_RDWR)
    for descriptor in {0, 1, 2, *(int(each.name) for each in Path("/dev/fd").iterdir())} - {kept}:
        with suppress(OSError):
            os.dup2(nothing, descriptor)
    # A notebook's streams, and the handlers that hold them, reach it by other ways.
    sys.stdin = open(0, closefd=False)  # noqa: SIM115
    sys.stdout = sys.stderr = open(1, "w", errors="replace", closefd=False)  # noqa: SIM115
    for logger in logging.root, *logging.root.manager.loggerDict.values():
        if isinstance(logger, logging.Logger):
            logger.handlers = []


def _protect_shared_memory() -> None:
    """A write to a mapped file would reach the disk. With this, on Linux, it ends the child."""
    with suppress(OSError):
        for line in Path("/proc/self/maps").read_bytes().splitlines():
            span, access = line.split()[:2]
            if access == b"rw-s":
                start, end = (int(part, 16) for part in span.split(b"-"))
                place = ctypes.c_void_p(start), ctypes.c_size_t(end - start)
                ctypes.CDLL(None).mprotect(*place, mmap.PROT_READ)


def _limit(memory: int, seconds: float) -> None:
    """The limit on processor time ends a child whose parent was killed."""
    limits = {
        resource.RLIMIT_CORE: 0,
        resource.RLIMIT_FSIZE: _LARGEST_FILE,
        resource.RLIMIT_CPU: int(seconds + 1) * (os.cpu_count() or 1) * 2,
    }
    with suppress(OSError):  # Only Linux has this file, and only it enforces this limit.
        pages = int(Path("/proc/self/statm").read_text().split()[0])
        limits[resource.RLIMIT_AS] = pages * mmap.PAGESIZE + memory
    for kind, most in limits.items():
        with suppress(ValueError, OSError):  # The limit is lower already.
            resource.setrlimit(kind, (most, most))
