"""Clusters often limit address space (`ulimit -v`), and the sandbox must run under that."""

import mmap
import resource
from contextlib import suppress
from pathlib import Path

from bondwork._work.spec import MIB, MachineFailure


def limit() -> int | None:
    soft = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if soft == resource.RLIM_INFINITY else soft


def require(size: int, purpose: str) -> None:
    """Find out in time that `size` more bytes are not to be had: wasmtime would abort."""
    if limit() is not None:
        try:
            mmap.mmap(-1, size, mmap.MAP_PRIVATE, prot=0).close()
        except OSError:
            raise shortage(size, purpose) from None


def shortage(size: int, purpose: str) -> MachineFailure:
    most = limit() or 0
    used = most
    with suppress(OSError):
        used = int(Path("/proc/self/statm").read_text().split()[0]) * mmap.PAGESIZE
    needed = (max(used + size, most) // (256 * MIB) + 1) * 256
    return MachineFailure(
        f"the sandbox needs about {needed:,} MiB of address space {purpose}, and the limit is "
        f"{most // MIB:,} MiB: raise it, as with ulimit -v {needed * 1024}"
    )


def no_memory(size: int) -> MachineFailure:
    """A module could not have the memory that it may use, which is `size` at most."""
    if limit() is None:
        return MachineFailure("this machine has no memory to give the module")
    return shortage(2 * size, "for this task's memory")  # Memory is copied when it moves.
