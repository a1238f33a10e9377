"""Find out whether this wasmtime, on this processor, gives the results that all parties must.

Each case is run with the least fuel that lets it reach its end, and with one unit less.
"""

from collections.abc import Callable
from pathlib import Path

import wasmtime

from bondwork._sandbox import probe_cases
from bondwork._work import spec
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.host import CompileBounds, Host
from bondwork._work.spec import Limits, Output, Run, Setup

# By version, the fuel of a read or a write, and that of reaching _start.
_OVERHEAD = {1: (55_000, 0), 2: (6_000, 3)}
# The least fuel beside that, and the output. A case with no output traps.
_EXPECTED = {
    "integers": (655, "e4e958a526b7a9e2"),
    "floats": (513, "1025c90c09b92a93"),
    "conversions": (148, "bda4863d8fcc25bb"),
    "vectors": (691, "5b3a7ac554de4215"),
    "NaNs": (106, "0000006f519dbf02"),
    "loads and stores": (73, "0039070000000039"),
    "branches": (76, "0300000000000000"),
    "calls": (542, "ad89d787014df16e"),
    "segments": (63, "9001000000000000"),
    "memory.grow": (111, "4a5bf1d42b430f00"),
    "memory.grow before a trap": (36, None),
    "memory.fill": (83, "d6a40f3b6b000000"),
    "memory.copy": (83, "ec9045943f0a0000"),
    "memory.init": (83, "64c10e7dec050000"),
    "table.fill": (83, "0000000000000000"),
    "table.copy": (83, "0000000000000000"),
    "table.init": (83, "0000000000000000"),
    "division by zero": (168, None),
    "a bad conversion": (168, None),
    "a bad address": (68, None),
    "a bad call": (168, None),
    "catching": (1239, "04143ba0a4907c22"),
    "catching in place": (1046, "0000000000000000"),
    "throwing again": (2235, "71e5ee76874205f8"),
    "not catching": (1200, None),
    "throwing null": (1024, None),
    "atomics": (90, "bb8f98c8ce1d1d70"),
    "a misaligned atomic": (19, None),
    "waiting": (19, None),
}
# Every bulk operation traps after the same fuel.
_BULK_TRAPS = {"out of bounds": 19, "of 128": 19, "of 129": 152, "before a trap": 29}
_EXPECTED |= {
    f"{operation.split()[0]} {case}": (fuel, None)
    for operation in probe_cases.BULK
    for case, fuel in _BULK_TRAPS.items()
}

Runs = Callable[[bytes | Setup, list[bytes], Limits, Host], list[Run]]


def failures(version: int, run: Runs) -> list[str]:
    module = bytes(wasmtime.wat2wasm(probe_cases.module_text(version)))
    program = module if version == 1 else Setup(Blob.of(module))
    host = Host(_InMemory(module), CompileBounds(cache=0))
    wrong = []
    for index, name in enumerate(probe_cases.cases(version)):
        fuel, output = expected(version, name)
        found = [run(program, [bytes([index])], Limits(n), host)[0] for n in (fuel - 1, fuel)]
        if [each.output for each in found] != [Output(spec.OUT_OF_FUEL), output]:
            wrong.append(name)
    return wrong


def expected(version: int, name: str) -> tuple[int, Output]:
    (fuel, data), (call, entry) = _EXPECTED[name], _OVERHEAD[version]
    if data is None:
        return entry + call + fuel, Output(spec.TRAP)
    return entry + 2 * call + fuel, Output(spec.OK, bytes.fromhex(data))


class _InMemory(BlobFolder):
    """This folder holds the probe's module, so that the probe needs no disk."""

    def __init__(self, module: bytes) -> None:
        super().__init__(Path())
        self._module = module

    def find(self, blob: Blob) -> Path:
        return self.folder

    def read(self, blob: Blob) -> bytes:
        return self._module
