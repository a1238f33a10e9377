"""Read and write the WebAssembly binary format, for modules that wasmtime has validated."""

import re
from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import TypeVar

from bondwork._work.spec import WASM_HEADER

T = TypeVar("T")

I32, I64 = b"\x7f", b"\x7e"

BR_TABLE, RETURN, MEMORY_GROW, TABLE_GROW = 0x0E, 0x0F, 0x40, 0xFC
CALLS = (0x10, 0x11)
TAIL_CALLS = (0x12, 0x13)
THROWS = (0x08, 0x0A)
TRY_TABLE = 0x1F

_LEB = rb"[\x80-\xff]*[\x00-\x7f]"


def _pattern(choices: tuple[bytes, ...], repeat: bytes = b"") -> re.Pattern[bytes]:
    return re.compile(b"(?:" + b"|".join(choices).replace(b"#", _LEB) + b")" + repeat, re.DOTALL)


# The instructions that are passed over, each with its operands; # is a variable-length number.
# A regular expression skips them at the speed of C, and is a second list of what is allowed.
_PLAIN = (
    rb"[\x0c\x0d\x20-\x26\x3f\x41\x42\xd2]#",  # branches, variables, integer constants
    rb"[\x00\x01\x05\x0b\x1a\x1b\x45-\xc4\xd1]",  # arithmetic and others without operands
    rb"[\x28-\x3e]##",  # loads and stores
    rb"[\x02-\x04](?![\x63\x64])#",  # blocks
    rb"\x43.{4}|\x44.{8}",  # float constants
    rb"\x1c\x01[\x7b-\x7f\x70]|\xd0\x70",  # typed select, null function
    rb"\xfc(?:[\x00-\x07]|[\x08\x0a\x0c\x0e]##|[\x09\x0b\x0d\x10\x11]#)",  # bulk operations
    rb"\xfd(?:[\x00-\x0b\x5c\x5d]##|[\x0c\x0d].{16}|[\x15-\x22].|[\x54-\x5b]##.)",  # SIMD
    rb"\xfd(?:[\x0e-\x14\x23-\x53\x5e-\x7f]|[\x80-\xff]\x01)",  # SIMD without operands
)
_PLAIN_2 = (
    rb"\x1c\x01[\x69\x74]|\xd0[\x69\x74]",  # typed select and null for exceptions
    rb"\xfe(?:[\x00-\x02\x10-\x4e]##|\x03\x00)",  # atomics
)
_NOTABLE = (rb"[\x0e\x0f]", rb"[\x10\x12\x40]#", rb"[\x11\x13]##", rb"\xfc\x0f#")
_NOTABLE_2 = (rb"\x08#|\x0a", rb"\x1f(?![\x63\x64])#")
# Bounded, since the matcher keeps state for each repeat. A possessive repeat would keep none, but
# Python matched those wrongly before 3.11.5.
_MANY = b"{1,1000}"


class InvalidModule(Exception):
    """The module is one that every machine refuses."""


class Section(IntEnum):
    """Sections stand in a module in this order."""

    TYPE = 1
    IMPORT = 2
    FUNCTION = 3
    TABLE = 4
    MEMORY = 5
    TAG = 13
    GLOBAL = 6
    EXPORT = 7
    START = 8
    ELEMENT = 9
    DATA_COUNT = 12
    CODE = 10
    DATA = 11


class Reader:
    """It reads what a work of version 1 may hold."""

    _value_types = b"\x7f\x7e\x7d\x7c\x7b\x70"  # i32, i64, f32, f64, v128, funcref
    _kinds_of_bounds = b"\0\1"
    _plain, _notable = _pattern(_PLAIN, _MANY), _pattern(_NOTABLE)

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.at = 0

    def byte(self) -> int:
        self.at += 1
        return self.data[self.at - 1]

    def expect(self, allowed: bytes, what: str) -> int:
        if (found := self.byte()) not in allowed:
            raise InvalidModule(f"it has {what} that the sandbox does not support")
        return found

    def number(self) -> int:
        value = shift = 0
        while (byte := self.byte()) & 0x80:
            value |= (byte & 0x7F) << shift
            shift += 7
        return value | byte << shift

    def sized(self) -> bytes:
        size = self.number()
        self.at += size
        return self.data[self.at - size : self.at]

    def vector(self, item: Callable[["Reader"], T]) -> list[T]:
        return [item(self) for _ in range(self.number())]

    def value_type(self) -> int:
        return self.expect(self._value_types, "a type")

    def bounds(self) -> tuple[int, int | None]:
        """Read the least and the greatest size of a memory or a table."""
        bounded = self.expect(self._kinds_of_bounds, "a memory or table") & 1
        return self.number(), self.number() if bounded else None

    def notable_instructions(self) -> Iterator[tuple[int, int, int]]:
        """Yield the opcode, start and end of each call, return, grow, throw and try to come."""
        while self.at < len(self.data):
            if plain := self._plain.match(self.data, self.at):
                self.at = plain.end()
                continue
            notable = self._notable.match(self.data, self.at)
            if not notable:
                raise InvalidModule("it has an instruction that the sandbox does not support")
            start, self.at = notable.span()
            if self.data[start] == BR_TABLE:  # A counted list, which no regular expression reads.
                for _ in range(self.number() + 1):
                    self.number()
                continue
            if self.data[start] == TRY_TABLE:
                self.vector(Reader._catch)
            yield self.data[start], start, self.at

    def _catch(self) -> None:
        if self.expect(b"\0\1\2\3", "a handler") < 2:
            self.number()  # The tag.
        self.number()


class Reader2(Reader):
    """Version 2 adds exceptions and atomics."""

    _value_types = Reader._value_types + b"\x69\x74"  # exnref, nullexnref
    _kinds_of_bounds = b"\0\1\3"  # The last is a shared memory.
    _plain, _notable = _pattern(_PLAIN + _PLAIN_2, _MANY), _pattern(_NOTABLE + _NOTABLE_2)


def split(module: bytes) -> dict[Section, bytes]:
    """Return a module's sections, without the custom ones (names, debugging data, hints)."""
    reader = Reader(module)
    reader.at = len(WASM_HEADER)
    sections = {}
    known = bytes([0, *Section])
    while reader.at < len(module):
        kind, content = reader.expect(known, "a section"), reader.sized()
        if kind:
            sections[Section(kind)] = content
    return sections


def join(sections: dict[Section, bytes]) -> bytes:
    parts = (bytes([kind]) + sized(sections[kind]) for kind in Section if kind in sections)
    return WASM_HEADER + b"".join(parts)


def number(value: int) -> bytes:
    """Encode a number that is not negative, so that it reads the same as signed or unsigned."""
    encoded = bytearray()
    while value >= 0x40:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes(encoded) + bytes([value])


def sized(content: bytes) -> bytes:
    return number(len(content)) + content


def vector(items: list[bytes]) -> bytes:
    return number(len(items)) + b"".join(items)


def extended(encoded_vector: bytes, items: list[bytes]) -> bytes:
    reader = Reader(encoded_vector)
    return number(reader.number() + len(items)) + encoded_vector[reader.at :] + b"".join(items)
