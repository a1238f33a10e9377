"""A runner and its workers exchange these messages, as plain bytes: nothing is pickled."""

import struct
from collections.abc import Sequence
from typing import IO

from bondwork._work.blobs import Blob
from bondwork._work.packing import pack, unpack
from bondwork._work.spec import HostFailure, Limits, MachineFailure, MissingBlob

SAME_PROGRAM = b"="  # In place of a program that the worker was sent last time.
COMPILING, COMPILED = b"(", b")"  # Before a reply, around the time spent within the bounds.

_LENGTH = struct.Struct(">Q")
_OUTPUTS, _MISSING, _MACHINE, _FAILURE = b"+", b"?", b"*", b"!"


def send(stream: IO[bytes], *frames: bytes) -> None:
    for frame in frames:
        stream.write(_LENGTH.pack(len(frame)))
        stream.write(frame)
    stream.flush()


def receive(stream: IO[bytes]) -> bytes:
    (length,) = _LENGTH.unpack(_read(stream, _LENGTH.size))
    return _read(stream, length)


def pack_items(limits: Limits, inputs: Sequence[bytes]) -> bytes:
    return pack([limits.encode(), *inputs])


def unpack_items(frame: bytes) -> tuple[Limits, list[bytes]]:
    limits, *inputs = unpack(frame, "the request")
    return Limits.decode(limits), inputs


def pack_outputs(outputs: Sequence[bytes]) -> bytes:
    return _OUTPUTS + pack(outputs)


def pack_failure(failure: HostFailure) -> bytes:
    if isinstance(failure, MissingBlob):
        return _MISSING + failure.blob.hash + failure.blob.size.to_bytes(8)
    kind = _MACHINE if isinstance(failure, MachineFailure) else _FAILURE
    return kind + str(failure).encode(errors="replace")


def unpack_reply(frame: bytes) -> list[bytes]:
    kind, rest = frame[:1], frame[1:]
    if kind == _MISSING:
        raise MissingBlob(Blob(rest[:32], int.from_bytes(rest[32:])))
    if kind in (_MACHINE, _FAILURE):
        raise (MachineFailure if kind == _MACHINE else HostFailure)(rest.decode())
    return unpack(rest, "the reply")


def _read(stream: IO[bytes], length: int) -> bytes:
    data = stream.read(length)
    if len(data) < length:
        raise EOFError
    return data
