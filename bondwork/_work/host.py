"""A machine brings these things to a run. None of them can change a result."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.spec import MAX_PROGRAM, MIB

Guard = Callable[[Blob], AbstractContextManager[object]]


class CompileBounds(NamedTuple):
    """An operator sets these limits on compiling, which fuel does not meter."""

    seconds: float = 600  # Of processor time, so that a busy machine makes no difference.
    memory: int = 6144 * MIB
    cache: int = 4096 * MIB  # Of compiled modules on the disk. 0 keeps none.

    def seconds_for(self, module: Blob) -> float:
        """Only a large module has a reason to take long."""
        return self.seconds if module.size > MAX_PROGRAM else self.seconds / 5


DEFAULT_BOUNDS = CompileBounds()


class Host(NamedTuple):
    blobs: BlobFolder
    bounds: CompileBounds = DEFAULT_BOUNDS
    compiling: Guard = nullcontext  # A module is compiled inside this.
