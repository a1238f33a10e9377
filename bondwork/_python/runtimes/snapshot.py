"""Builds the module of the runtime `python-3.12`: a CPython that has started already.

Starting CPython and importing its common modules costs hundreds of times what a small task does.
So it is started once, here, and its memory is saved as the data of a new module, whose `_start`
runs the script in `/.bondwork/task`. All that it sees meanwhile is fixed, so every machine gets the
same bytes. Stored jobs name those bytes, so neither these steps nor the script may ever change.
"""

import re
import struct
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import cast

import wasmtime

from bondwork._base.errors import BondworkError
from bondwork._python.runtimes.sections import add_start, constant
from bondwork._sandbox.wasm import binary
from bondwork._sandbox.wasm.binary import Section, number, sized, vector
from bondwork._work.spec import MIB, PAGE

_SCRIPT = Path(__file__).with_name("snapshot_script.txt")
_ENVIRONMENT = ("PYTHONHASHSEED=0", "PYTHONUTF8=1", "PYTHONDONTWRITEBYTECODE=1")
_TP_CALL = 64  # Where a type object of CPython 3.12 on wasm32 has the function that calls it.
_IMMORTAL = struct.pack("<I", 2**30 - 1)  # A count of references that CPython never changes.
_C_CALLS = 3000  # CPython's own 500 stop a cached recursion at a depth of 163. This allows 997.
_C_STACK = 16 * MIB  # Each of those calls takes up to about 3.3 KiB. The build's own is 512 KiB.
_BADF, _NOENT, _SPIPE = 8, 44, 70
_ROOT = 3


def build(original: bytes) -> bytes:
    sections = binary.split(original)
    memory, printed = _Start(_SCRIPT.read_text("utf-8")).run(binary.join(sections))
    main, no_arguments, function_type, *objects = struct.unpack(f"<{len(printed) // 4}I", printed)
    for address in objects:
        memory[address : address + 4] = _IMMORTAL
    _allow_deeper_c_calls(memory)
    (call,) = struct.unpack_from("<I", memory, function_type + _TP_CALL)

    # The new stack lies above the saved memory. malloc takes only pages that it adds itself.
    top = len(memory) + _C_STACK
    sections[Section.MEMORY] = vector([b"\0" + number(top // PAGE)])
    sections[Section.GLOBAL] = vector([binary.I32 + b"\1" + constant(top) + b"\x0b"])
    # One segment, which wasmtime maps for each task instead of copying it.
    first, last = re.search(rb"[^\0]", memory), len(memory.rstrip(b"\0"))
    assert first
    image = b"\0" + constant(first.start()) + b"\x0b" + sized(bytes(memory[first.start() : last]))
    sections[Section.DATA] = vector([image])

    call_type = binary.Reader(sections[Section.TYPE]).number()
    signature = b"\x60" + sized(3 * binary.I32) + sized(binary.I32)
    sections[Section.TYPE] = binary.extended(sections[Section.TYPE], [signature])
    operands = b"".join(map(constant, (main, no_arguments, 0, call)))
    # call_indirect; if it gave NULL, `main` raised, which must not pass for success: unreachable.
    add_start(sections, operands + b"\x11" + number(call_type) + b"\0\x45\x04\x40\0\x0b")
    return binary.join(sections)


def _allow_deeper_c_calls(memory: bytearray) -> None:
    """The thread's state has the Python calls left, their limit, the C calls left, and a zero."""
    (found,) = re.finditer(rb"[\xd0-\xe8]\x03\0\0\xe8\x03\0\0([\xd0-\xf4]\x01\0\0)\0{4}", memory)
    struct.pack_into("<I", memory, found.start(1), _C_CALLS)


class _Exit(Exception):
    pass


class _Start:
    """As much of WASI as CPython needs to start. It shows an empty `/`, as the sandbox would.

    The sandbox itself would compile the module with care that one short run does not repay.
    """

    def __init__(self, boot: str) -> None:
        self._texts = {"args": ("python", "-S", "-c", boot), "environ": _ENVIRONMENT}
        self._written = {1: b"", 2: b""}

    def run(self, module: bytes) -> tuple[bytearray, bytes]:
        """Its memory and what it printed, when it exits."""
        config = wasmtime.Config()
        config.cranelift_opt_level = "none"
        config.cranelift_nan_canonicalization = True
        self._store = store = wasmtime.Store(wasmtime.Engine(config))
        compiled = wasmtime.Module(store.engine, module)
        imports = [
            wasmtime.Func(store, cast(wasmtime.FuncType, each.type), self._answer(each.name or ""))
            for each in compiled.imports
        ]
        exports = wasmtime.Instance(store, compiled, imports).exports(store)
        self._memory = cast(wasmtime.Memory, exports["memory"])
        try:
            cast(wasmtime.Func, exports["_start"])(store)
        except _Exit as exited:
            if exited.args == (0,):
                return self._read(0, self._memory.data_len(store)), self._written[1]
        raise BondworkError(f"Python did not start: {self._written[2][-300:]!r}")

    def _answer(self, name: str) -> Callable[..., int | None]:
        if name.startswith(("args_", "environ_")):
            kind, _, call = name.partition("_")
            return partial(self._sizes if call == "sizes_get" else self._strings, self._texts[kind])
        errno = _NOENT if name.startswith("path_") else _SPIPE
        return cast(Callable[..., int | None], getattr(self, name, lambda *_: errno))

    def _sizes(self, texts: tuple[str, ...], count: int, size: int) -> int:
        self._put(count, "I", len(texts))
        return self._put(size, "I", sum(len(text.encode()) + 1 for text in texts))

    def _strings(self, texts: tuple[str, ...], pointers: int, at: int) -> int:
        for index, text in enumerate(map(str.encode, texts)):
            self._put(pointers + 4 * index, "I", at)
            self._put(at, f"{len(text) + 1}s", text)
            at += len(text) + 1
        return 0

    def clock_time_get(self, clock: int, precision: int, result: int) -> int:
        return self._put(result, "Q", 0)

    def random_get(self, address: int, size: int) -> int:
        return self._put(address, f"{size}x")

    def fd_prestat_get(self, fd: int, result: int) -> int:
        return self._put(result, "4xI", 1) if fd == _ROOT else _BADF

    def fd_prestat_dir_name(self, fd: int, result: int, size: int) -> int:
        return self._put(result, "1s", b"/")

    def fd_fdstat_get(self, fd: int, result: int) -> int:
        kind, rights = (3, 2**30 - 1) if fd == _ROOT else (0, 1 << 6 if fd else 1 << 1)
        return self._put(result, "B7xQQ", kind, rights, rights)

    def fd_filestat_get(self, fd: int, result: int) -> int:
        return self._put(result, "64x")

    def fd_write(self, fd: int, buffers: int, count: int, result: int) -> int:
        parts = struct.iter_unpack("<II", self._read(buffers, 8 * count))
        data = b"".join(self._read(address, size) for address, size in parts)
        self._written[fd] += data
        return self._put(result, "I", len(data))

    def proc_exit(self, code: int) -> None:
        raise _Exit(code)

    def _read(self, address: int, size: int) -> bytearray:
        return self._memory.read(self._store, address, address + size)

    def _put(self, address: int, layout: str, *values: object) -> int:
        self._memory.write(self._store, struct.pack("<" + layout, *values), address)
        return 0
