"""Starts a module's memory from images.

A process applies a program's images once, to a file. Each run maps that file over its memory, and
gets a copy of a page only when it writes there. So no run sees what another did.
"""

import ctypes
import mmap
import os
import tempfile
from collections import OrderedDict
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from itertools import pairwise
from typing import IO, NamedTuple

from bondwork._sandbox.wasi import given_files
from bondwork._sandbox.wasi.calls import Stop
from bondwork._work import image, spec
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.image import Image, InvalidImage
from bondwork._work.spec import MIB, PAGE, Limits, Setup

_MOST_SPANS = 8  # Each is a system call in every run, and the system limits their number.
_MOST_KEPT = 8
_MOST_KEPT_BYTES = 512 * MIB
_MAP_FIXED = 0x10
_ZEROS = bytes(PAGE)

_mmap = ctypes.CDLL(None, use_errno=True).mmap
_mmap.restype = ctypes.c_void_p
_mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, *3 * [ctypes.c_int], ctypes.c_int64)


class Start(NamedTuple):
    """`file` holds the memory at the addresses `spans`. The rest is as the module has it."""

    pages: int
    fuel: int
    spans: list[range]
    file: IO[bytes]

    def map_over(self, base: int) -> None:
        access, flags = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_PRIVATE | _MAP_FIXED
        for span in self.spans:
            address = base + span.start
            if _mmap(address, len(span), access, flags, self.file.fileno(), span.start) != address:
                raise OSError(code := ctypes.get_errno(), os.strerror(code))


class Starts:
    """It keeps the starts of the programs that ran last."""

    def __init__(self) -> None:
        self._kept: OrderedDict[tuple[Blob, ...], Start] = OrderedDict()

    def of(
        self,
        setup: Setup,
        least_pages: int,
        limits: Limits,
        most_pages: int,
        blobs: BlobFolder,
        usual: Callable[[], AbstractContextManager[memoryview]],
    ) -> Start:
        """Raise Stop if the images are invalid or pass a limit. `usual` gives a new memory.

        The checks come in one order whether or not the start was kept, since each is a result.
        """
        key = setup.module, *setup.images
        fuel = reading = image.BYTE_FUEL * sum(blob.size for blob in setup.images)
        _require_fuel(fuel, limits)
        if start := self._kept.get(key):
            _require_room(start.pages, most_pages, reading)
            _require_fuel(start.fuel, limits)
            self._kept.move_to_end(key)
            return start
        try:
            images = [Image.decode(given_files.read(blobs, blob)) for blob in setup.images]
            if any(a > b for a, b in pairwise([least_pages, *(each.pages for each in images)])):
                raise InvalidImage("it would make the memory smaller")
            fuel, pages = fuel + sum(each.fuel for each in images), images[-1].pages
            _require_room(pages, most_pages, reading)
            _require_fuel(fuel, limits)
            spans = spans_of(_pages_changed(images))
        except InvalidImage as error:
            raise Stop(spec.INVALID_MODULE, f"an image is invalid: {error}", fuel) from None
        with usual() as memory:
            start = self._kept[key] = Start(pages, fuel, spans, _applied(images, spans, memory))
        self._trim()
        return start

    def _trim(self) -> None:
        def held() -> int:
            return sum(len(span) for start in self._kept.values() for span in start.spans)

        while len(self._kept) > (1 if held() > _MOST_KEPT_BYTES else _MOST_KEPT):
            self._kept.popitem(last=False)[1].file.close()


def spans_of(pages: Iterable[int]) -> list[range]:
    """Cover the pages with a few ranges of addresses, by leaving out the widest gaps."""
    ordered = sorted(pages)
    gaps = sorted((last - first, first, last) for first, last in pairwise(ordered))
    cuts = [page for width, *ends in gaps[1 - _MOST_SPANS :] if width > 1 for page in ends]
    bounds = sorted([*ordered[:1], *cuts, *ordered[-1:]])
    return [range(a * PAGE, (b + 1) * PAGE) for a, b in zip(bounds[::2], bounds[1::2], strict=True)]


def _require_fuel(fuel: int, limits: Limits) -> None:
    if fuel > limits.fuel:
        raise Stop(spec.OUT_OF_FUEL, f"it needs more than {limits.fuel:,} fuel to start")


def _require_room(pages: int, most_pages: int, fuel: int) -> None:
    if pages > most_pages:
        raise Stop(spec.OUT_OF_MEMORY, f"it needs {pages * PAGE:,} bytes to start", fuel)


def _pages_changed(images: Iterable[Image]) -> set[int]:
    pages: set[int] = set()
    for each in images:
        for address, data in each.changes():
            pages.update(range(address // PAGE, (address + len(data) - 1) // PAGE + 1))
    return pages


def _applied(images: Iterable[Image], spans: list[range], usual: memoryview) -> IO[bytes]:
    file = _memory_file()
    if spans:
        file.truncate(spans[-1].stop)
        for span in spans:
            for address in span[::PAGE]:
                if (page := bytes(usual[address : address + PAGE])) not in (b"", _ZEROS):
                    file.seek(address)
                    file.write(page)
        file.flush()
        with mmap.mmap(file.fileno(), spans[-1].stop) as memory:
            for each in images:
                for address, data in each.changes():
                    memory[address : address + len(data)] = data
    return file


def _memory_file() -> IO[bytes]:
    if hasattr(os, "memfd_create"):
        return os.fdopen(os.memfd_create("bondwork-image"), "r+b")
    return tempfile.TemporaryFile()
