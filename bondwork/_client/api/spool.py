"""A spool holds a job's inputs on disk until they are counted, so they need not fit in memory."""

import tempfile
from array import array
from collections.abc import Iterable, Iterator
from pathlib import Path

from bondwork._base import forks
from bondwork._base.errors import BondworkError
from bondwork._work.spec import MAX_INPUT, MIB


class Spool:
    def __init__(self, folder: Path) -> None:
        self._file = tempfile.SpooledTemporaryFile(MIB, dir=str(folder))  # noqa: SIM115
        forks.private(self._file)
        self.sizes = array("I")

    def close(self) -> None:
        self._file.close()

    def extend(self, inputs: Iterable[bytes]) -> None:
        write, note = self._file.write, self.sizes.append
        for data in inputs:
            if len(data) > MAX_INPUT:
                raise BondworkError(
                    f"input {len(self.sizes)} has {len(data):,} bytes;"
                    f" the most allowed is {MAX_INPUT:,}"
                )
            write(data)
            note(len(data))

    def get(self, index: int) -> bytes:
        self._file.seek(sum(self.sizes[:index]))
        return self._file.read(self.sizes[index])

    def read(self) -> Iterator[bytes]:
        self._file.seek(0)
        return map(self._file.read, self.sizes)
