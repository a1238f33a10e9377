"""A task asks for a work and yields an output. Their digests and encodings are stored formats."""

import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from hashlib import sha256

from bondwork._base.errors import BondworkError
from bondwork._work.blobs import Blob
from bondwork._work.packing import pack, unpack
from bondwork._work.paths import check_paths
from bondwork._work.setup import MAX_MODULE as MAX_MODULE
from bondwork._work.setup import Setup as Setup

MIB = 1 << 20
MAX_PROGRAM = 16 * MIB  # A module of version 1.
MAX_INPUT = 16 * MIB
MAX_OUTPUT = 16 * MIB
MAX_OUTPUT_FILES = 10_000
MAX_MEMORY = 2048 * MIB
MAX_FUEL = 10**15
PAGE = 1 << 16  # WebAssembly memory comes in pages of this size.

WASM_HEADER = b"\0asm\1\0\0\0"
FUNCTION_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")

OK = "ok"
TRAP = "trap"
STACK_OVERFLOW = "stack-overflow"
OUT_OF_FUEL = "out-of-fuel"
OUT_OF_MEMORY = "out-of-memory"
OUTPUT_TOO_LARGE = "output-too-large"
INVALID_MODULE = "invalid-module"
BAD_INPUT = "bad-input"
_WITHOUT_DATA = frozenset(
    {TRAP, STACK_OVERFLOW, OUT_OF_FUEL, OUT_OF_MEMORY, OUTPUT_TOO_LARGE, INVALID_MODULE, BAD_INPUT}
)
_WITH_DATA = re.compile(r"ok|exit-[1-9][0-9]{0,9}")

NEWEST_VERSION = 3
_WORK_TAGS = {n: b"bondwork work %d\n" % n for n in range(1, NEWEST_VERSION + 1)}
_OUTPUT_TAG, _OUTPUT_WITH_FILES_TAG = b"bondwork output 1\n", b"bondwork output 2\n"
_OUTPUT_HEAD = 64  # More than an encoded output has beside what counts against its limit.
OK_PREFIX = _OUTPUT_TAG + b"ok\n"  # Before the data of an encoded "ok" output with no files.
_FUNCTION, _MODULE, _SETUP = b"F", b"W", b"S"
_LIMITS = struct.Struct(">QQQ")

Code = bytes | str | Setup
"""A WASI module or a function's name makes a work of version 1, and a Setup one of version 2."""


class HostFailure(BondworkError):
    """This machine could not run the task, perhaps because of the task. It is never a result."""


class MachineFailure(HostFailure):
    """The machine lacks something that any task may need, so the task is not to blame."""


class MissingBlob(MachineFailure):
    """A module or a file is not on this machine, or is damaged: fetch it again."""

    def __init__(self, blob: Blob) -> None:
        super().__init__(f"the data {blob.hash.hex()} is missing or damaged")
        self.blob = blob


@dataclass(frozen=True)
class Limits:
    """A task may use at most so much fuel, and so many bytes of memory and of output."""

    fuel: int = 10**9
    memory: int = 128 * MIB
    output: int = MIB

    def __post_init__(self) -> None:
        for name, low, high in (
            ("fuel", 1, MAX_FUEL),
            ("memory", PAGE, MAX_MEMORY),
            ("output", 0, MAX_OUTPUT),
        ):
            value = getattr(self, name)
            if type(value) is not int or not low <= value <= high:
                raise BondworkError(
                    f"the {name} limit must be a whole number from {low:,} to {high:,}"
                )

    def encode(self) -> bytes:
        return _LIMITS.pack(self.fuel, self.memory, self.output)

    @classmethod
    def decode(cls, data: bytes) -> "Limits":
        if len(data) != _LIMITS.size:
            raise BondworkError("the limits are malformed")
        return cls(*_LIMITS.unpack(data))


@dataclass(frozen=True)
class Work:
    program: Code = field(repr=False)
    input: bytes = field(repr=False)
    limits: Limits = Limits()

    def __post_init__(self) -> None:
        _check_program(self.program)
        _check_bytes("input", self.input, MAX_INPUT)

    def digest(self) -> bytes:
        """Return the 32 bytes that stand for this work on the chain."""
        head = _WORK_TAGS[version_of(self.program)] + program_digest(self.program)
        return sha256(head + sha256(self.input).digest() + self.limits.encode()).digest()

    def encode(self) -> bytes:
        parts = encode_program(self.program), self.input, self.limits.encode()
        return _WORK_TAGS[version_of(self.program)] + pack(parts)

    @classmethod
    def decode(cls, data: bytes) -> "Work":
        tag, rest = data[: len(_WORK_TAGS[1])], data[len(_WORK_TAGS[1]) :]
        if tag not in _WORK_TAGS.values():
            raise BondworkError(f"this is not a Bondwork work of version 1 to {NEWEST_VERSION}")
        parts = unpack(rest, "the work", 3)
        if len(parts) != 3 or tag != _WORK_TAGS[version_of(program := decode_program(parts[0]))]:
            raise BondworkError("the work is malformed")
        return cls(program, parts[1], Limits.decode(parts[2]))


def version_of(code: Code) -> int:
    if not isinstance(code, Setup):
        return 1
    return 3 if code.images else 2


def encode_program(code: Code) -> bytes:
    if isinstance(code, Setup):
        return _SETUP + code.encoded
    return _FUNCTION + code.encode() if isinstance(code, str) else _MODULE + code


def decode_program(data: bytes) -> Code:
    kind, rest = data[:1], bytes(data[1:])
    if kind == _SETUP:
        return Setup.decode(rest)
    if kind not in (_FUNCTION, _MODULE):
        raise BondworkError("the program is of a kind that needs a newer Bondwork")
    code = rest.decode("latin-1") if kind == _FUNCTION else rest
    _check_program(code)
    return code


def program_digest(code: Code) -> bytes:
    """Return what stands for a program in a work's digest: a letter for its kind, and 32 bytes."""
    if isinstance(code, Setup):
        return _SETUP + code.hash
    if isinstance(code, str):
        return _FUNCTION + sha256(code.encode()).digest()
    return _MODULE + program_hash(code)


def blobs_of(code: Code) -> tuple[Blob, ...]:
    """Return what a party needs, beside the work itself, to run it. The module comes first."""
    return code.blobs if isinstance(code, Setup) else ()


def module_of(code: bytes | Setup) -> Blob:
    return code.module if isinstance(code, Setup) else Blob(program_hash(code), len(code))


@lru_cache(maxsize=4)
def program_hash(program: bytes) -> bytes:
    """The hash is remembered because many tasks share one module."""
    return sha256(program).digest()


@dataclass(frozen=True)
class Output:
    """Only the statuses "ok" and "exit-N" carry data, and files by relative path."""

    status: str
    data: bytes = b""
    files: Mapping[str, bytes] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        _check_bytes("output", self.data, MAX_OUTPUT)
        if self.status in _WITHOUT_DATA:
            if self.data or self.files:
                raise BondworkError(f"an output with the status {self.status} carries no data")
        elif self.status != OK and not carries_data(self.status):
            raise BondworkError(f"{self.status[:40]!r} is not the status of an output")
        if self.files:
            _check_files(self.files, MAX_OUTPUT - len(self.data))
            object.__setattr__(self, "files", dict(sorted(self.files.items())))

    def encode(self) -> bytes:
        if not self.files:
            return b"".join((_OUTPUT_TAG, self.status.encode(), b"\n", self.data))
        parts = [self.data, *(path.encode() for path in self.files), *self.files.values()]
        return b"".join((_OUTPUT_WITH_FILES_TAG, self.status.encode(), b"\n", pack(parts)))

    @classmethod
    def decode(cls, blob: bytes) -> "Output":
        if blob.startswith(OK_PREFIX):
            return cls(OK, bytes(blob[len(OK_PREFIX) :]))
        end = blob.find(b"\n", len(_OUTPUT_TAG), _OUTPUT_HEAD)
        if not blob.startswith((_OUTPUT_TAG, _OUTPUT_WITH_FILES_TAG)) or end < 0:
            raise BondworkError("this is not a Bondwork output of version 1 or 2")
        status, rest = blob[len(_OUTPUT_TAG) : end].decode("latin-1"), bytes(blob[end + 1 :])
        if blob.startswith(_OUTPUT_TAG):
            return cls(status, rest)
        parts = unpack(rest, "the output", 1 + 2 * MAX_OUTPUT_FILES)
        count = len(parts) // 2
        paths = [path.decode(errors="surrogateescape") for path in parts[1 : 1 + count]]
        if count and len(parts) % 2:
            output = cls(status, parts[0], dict(zip(paths, parts[1 + count :], strict=True)))
            if list(output.files) == paths:
                return output
        raise BondworkError("the output is malformed")

    def digest(self) -> bytes:
        return sha256(self.encode()).digest()


@dataclass(frozen=True)
class Run:
    """A run has an output, with what only the machine that ran it sees."""

    output: Output
    fuel: int = 0
    detail: str = ""  # Why it failed, for a person. It may differ between machines.
    stderr: bytes = b""  # The start of what the program wrote there.


def most_output_bytes(limits: Limits) -> int:
    """No output under these limits is larger when encoded."""
    return limits.output + _OUTPUT_HEAD


def output_file_size(path: str, size: int) -> int:
    """Return what a file of `size` bytes counts against the output limit."""
    return 8 + len(path.encode()) + size


def carries_data(status: str) -> bool:
    """Say whether the program ran to an end of its own choosing, so that its output counts."""
    return bool(_WITH_DATA.fullmatch(status))


def _check_program(code: Code) -> None:
    if isinstance(code, str):
        if not FUNCTION_NAME.fullmatch(code):
            raise BondworkError(
                f"{code[:80]!r} is not a function name such as primes-v1: "
                "use up to 64 letters, digits, dots, dashes and underscores"
            )
    elif not isinstance(code, Setup):
        _check_bytes("program", code, MAX_PROGRAM)


def _check_files(files: Mapping[str, bytes], room: int) -> None:
    if len(files) > MAX_OUTPUT_FILES:
        raise BondworkError(f"an output may have {MAX_OUTPUT_FILES:,} files at most")
    check_paths(files)
    for data in files.values():
        _check_bytes("output", data, MAX_OUTPUT)
    if sum(output_file_size(path, len(data)) for path, data in files.items()) > room:
        raise BondworkError(f"an output and its files may have {MAX_OUTPUT:,} bytes at most")


def _check_bytes(what: str, value: bytes, most: int) -> None:
    if not isinstance(value, bytes):
        raise BondworkError(f"the {what} must be bytes, not {type(value).__name__}")
    if len(value) > most:
        raise BondworkError(f"the {what} has {len(value):,} bytes; the most allowed is {most:,}")
