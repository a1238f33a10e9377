"""WASI preview 1 is a pure function of the input here. No call reaches the operating system.

This is all that a work of version 1 sees: streams, clocks and random bytes.

wasmtime's own WASI is not used: it shows real clocks, file metadata and read sizes, and charges no
fuel for its work.
"""

import struct
from collections.abc import Callable, Container
from hashlib import sha256, shake_256
from typing import Protocol

from bondwork._base.forks import cached_property
from bondwork._sandbox.wasi import errors
from bondwork._work import spec

MODULE = "wasi_snapshot_preview1"

# Parameters and results, with i for 32 bits and I for 64.
SIGNATURES = {
    name: (params, "" if name == "proc_exit" else "i")
    for params, names in {
        "": "sched_yield",
        "i": "fd_close fd_datasync fd_sync proc_exit proc_raise",
        "ii": "args_get args_sizes_get clock_res_get environ_get environ_sizes_get fd_fdstat_get "
        "fd_fdstat_set_flags fd_filestat_get fd_prestat_get fd_renumber fd_tell random_get "
        "sock_shutdown",
        "iii": "fd_prestat_dir_name path_create_directory path_remove_directory path_unlink_file "
        "sock_accept",
        "iiii": "fd_read fd_write poll_oneoff",
        "iiiii": "path_filestat_get path_symlink sock_send",
        "iiiiii": "path_readlink path_rename sock_recv",
        "iiiiiii": "path_link",
        "iI": "fd_filestat_set_size",
        "iIi": "clock_time_get",
        "iII": "fd_allocate fd_fdstat_set_rights",
        "iIii": "fd_seek",
        "iIIi": "fd_advise fd_filestat_set_times",
        "iiiIi": "fd_pread fd_pwrite fd_readdir",
        "iiiiIIi": "path_filestat_set_times",
        "iiiiiIIii": "path_open",
    }.items()
    for name in names.split()
}

BYTE_FUEL = 1
RANDOM_BYTE_FUEL = 10

MAX_ENTRIES = 1024
TICK = 1_000_000  # Nanoseconds that pass at each reading of a clock.

RIGHT_TO_READ, RIGHT_TO_WRITE = 1 << 1, 1 << 6
_CLOCKS = range(4)
_LAST_INSTANT = 2**64 - 1
_ARGUMENT = b"program\0"
_RANDOM_BLOCK = 1 << 20
_BUFFER = struct.Struct("<II")  # address, size
_SUBSCRIPTION = struct.Struct("<QB7xI4xQ8xH6x")  # user data, kind, clock or fd, timeout, flags
_EVENT = struct.Struct("<QHB5xQH6x")  # user data, error, kind, bytes ready, flags


class Stop(Exception):
    """This exception ends the run with a result.

    If the program cannot start, `fuel` is the least limit under which it gets as far as this.
    """

    def __init__(self, status: str, detail: str = "", fuel: int = 0) -> None:
        super().__init__(status)
        self.status, self.detail, self.fuel = status, detail, fuel


class Guest(Protocol):
    """A guest is a running module. Each method raises Stop if it is out of bounds or of fuel."""

    def view(self, address: int, size: int) -> memoryview: ...
    def write(self, address: int, data: bytes) -> None: ...
    def charge(self, fuel: int) -> None: ...


class System:
    """A system answers the calls of one run. A method named after a WASI function implements it."""

    CALL_FUEL = 50_000
    ENTRY_FUEL = 5_000  # For each buffer of a read or write, and each subscription of a poll.
    STDERR_KEPT = 4096
    EPOCH = 0  # What the clock of the day shows at the start.

    def __init__(self, guest: Guest, stdin: bytes, output_limit: int) -> None:
        self.stdout = bytearray()
        self.stderr = bytearray()
        self._guest = guest
        self._stdin = stdin
        self._position = 0
        self._output_limit = output_limit
        self._streams = {0, 1, 2}
        self._open: Container[int] = self._streams
        self._now = 0
        self._draws = 0

    @classmethod
    def handler(cls, name: str) -> Callable[..., int]:
        """Return the function that answers a paid call, given the system and unsigned arguments."""
        method: Callable[..., int] = getattr(cls, name, lambda *_: errors.NOSYS)
        if not name.startswith(("fd_", "path_", "sock_")):
            return method
        return lambda system, fd, *rest: (
            method(system, fd, *rest) if fd in system._open else errors.BADF
        )

    def output_files(self) -> dict[str, bytes]:
        """This is called once the module has ended of its own accord, and may raise Stop."""
        return {}

    def args_sizes_get(self, count: int, size: int) -> int:
        self._put(count, "I", 1)
        return self._put(size, "I", len(_ARGUMENT))

    def args_get(self, pointers: int, text: int) -> int:
        self._guest.write(text, _ARGUMENT)
        return self._put(pointers, "I", text)

    def environ_sizes_get(self, count: int, size: int) -> int:
        self._put(count, "I", 0)
        return self._put(size, "I", 0)

    def environ_get(self, pointers: int, text: int) -> int:
        return errors.SUCCESS

    def clock_res_get(self, clock: int, result: int) -> int:
        return self._put(result, "Q", TICK) if clock in _CLOCKS else errors.INVAL

    def clock_time_get(self, clock: int, precision: int, result: int) -> int:
        if clock not in _CLOCKS:
            return errors.INVAL
        self._now = min(self._now + TICK, _LAST_INSTANT)
        return self._put(result, "Q", self._time_of_day() if clock == 0 else self._now)

    def random_get(self, address: int, size: int) -> int:
        self._guest.charge(RANDOM_BYTE_FUEL * size)
        for offset in range(0, size, _RANDOM_BLOCK):
            stream = shake_256(self._seed + self._draws.to_bytes(8))
            self._guest.write(address + offset, stream.digest(min(_RANDOM_BLOCK, size - offset)))
            self._draws += 1
        return errors.SUCCESS

    def fd_read(self, fd: int, buffers: int, count: int, result: int) -> int:
        if fd != 0:
            return errors.BADF
        if count > MAX_ENTRIES:
            return errors.INVAL
        first = self._position
        for address, size in self._buffers(buffers, count):
            if chunk := self._stdin[self._position : self._position + size]:
                self._guest.charge(BYTE_FUEL * len(chunk))
                self._guest.write(address, chunk)
                self._position += len(chunk)
        return self._put(result, "I", self._position - first)

    def fd_write(self, fd: int, buffers: int, count: int, result: int) -> int:
        if fd == 0:
            return errors.BADF
        if count > MAX_ENTRIES:
            return errors.INVAL
        parts, total = self._buffers(buffers, count), 0
        for _, size in parts:
            total += size
        if total >= 2**32:
            return errors.INVAL
        if fd == 1 and len(self.stdout) + total > self._output_limit:
            raise Stop(spec.OUTPUT_TOO_LARGE, f"it wrote more than {self._output_limit:,} bytes")
        self._guest.charge(BYTE_FUEL * total)
        for address, size in parts:
            if not size:
                continue
            if fd == 1:
                self.stdout += self._guest.view(address, size)
            elif room := self.STDERR_KEPT - len(self.stderr):
                self.stderr += self._guest.view(address, min(size, room))
        return self._put(result, "I", total)

    def fd_close(self, fd: int) -> int:
        self._streams.remove(fd)
        return errors.SUCCESS

    def fd_fdstat_get(self, fd: int, result: int) -> int:
        # Of unknown type, as a pipe is. For a terminal, libc would flush at every line.
        return self._put(result, "8xQ8x", RIGHT_TO_WRITE if fd else RIGHT_TO_READ)

    def fd_fdstat_set_flags(self, fd: int, flags: int) -> int:
        return errors.SUCCESS  # Nothing ever blocks, so no flag makes a difference.

    def fd_filestat_get(self, fd: int, result: int) -> int:
        return self._put(result, "64x")

    def fd_prestat_get(self, fd: int, result: int) -> int:
        return errors.BADF

    def fd_seek(self, fd: int, offset: int, whence: int, result: int) -> int:
        return errors.SPIPE

    def fd_tell(self, fd: int, result: int) -> int:
        return errors.SPIPE

    def poll_oneoff(self, subscriptions: int, events: int, count: int, result: int) -> int:
        """Streams are always ready. Otherwise the clock jumps to the earliest timeout."""
        if not 1 <= count <= MAX_ENTRIES:
            return errors.INVAL
        self._guest.charge(self.ENTRY_FUEL * count)
        due = []
        raw = self._guest.view(subscriptions, _SUBSCRIPTION.size * count)
        for user_data, kind, source, timeout, flags in _SUBSCRIPTION.iter_unpack(raw):
            when, error = self._now, errors.SUCCESS
            if kind in (1, 2):
                error = errors.SUCCESS if source in self._open else errors.BADF
            elif kind == 0 and source in _CLOCKS:
                zero = self.EPOCH if source == 0 else 0
                when = max(self._now, timeout - zero) if flags & 1 else self._now + timeout
            else:
                error = errors.INVAL
            due.append((min(when, _LAST_INSTANT), _EVENT.pack(user_data, error, kind, 0, 0)))
        self._now = min(when for when, _ in due)
        ready = [event for when, event in due if when == self._now]
        self._guest.write(events, b"".join(ready))
        return self._put(result, "I", len(ready))

    def sched_yield(self) -> int:
        return errors.SUCCESS

    def proc_exit(self, code: int) -> int:
        raise Stop(f"exit-{code}" if code else spec.OK)

    @cached_property
    def _seed(self) -> bytes:
        # From the input alone: tasks draw apart, and changing a limit does not change a run.
        return b"bondwork random 1\n" + sha256(self._stdin).digest()

    def _time_of_day(self) -> int:
        return min(self.EPOCH + self._now, _LAST_INSTANT)

    def _buffers(self, address: int, count: int) -> list[tuple[int, int]]:
        self._guest.charge(self.ENTRY_FUEL * count)
        return list(_BUFFER.iter_unpack(self._guest.view(address, 8 * count)))

    def _put(self, address: int, layout: str, *values: int | bytes) -> int:
        self._guest.write(address, struct.pack("<" + layout, *values))
        return errors.SUCCESS
