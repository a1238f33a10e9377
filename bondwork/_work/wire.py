"""The messages between a runner and its workers. Plain bytes: nothing is pickled."""

import struct
from typing import IO

from bondwork._work.spec import HostFailure, Limits, Output, Work

SAME_PROGRAM = b"="  # In place of a program that the worker was sent last time.

_LENGTH = struct.Struct(">I")
_LIMITS = struct.Struct(">QQQ")
_FUNCTION, _MODULE, _FAILURE = b"F", b"W", b"!"


def send(stream: IO[bytes], *frames: bytes) -> None:
    for frame in frames:
        stream.write(_LENGTH.pack(len(frame)))
        stream.write(frame)
    stream.flush()


def receive(stream: IO[bytes]) -> bytes:
    (length,) = _LENGTH.unpack(_read(stream, _LENGTH.size))
    return _read(stream, length)


def pack_program(program: bytes | str) -> bytes:
    return _FUNCTION + program.encode() if isinstance(program, str) else _MODULE + program


def unpack_program(frame: bytes) -> bytes | str:
    return frame[1:].decode() if frame.startswith(_FUNCTION) else frame[1:]


def pack_task(work: Work) -> bytes:
    return _LIMITS.pack(work.limits.fuel, work.limits.memory, work.limits.output) + work.input


def unpack_task(program: bytes | str, frame: bytes) -> Work:
    return Work(program, frame[_LIMITS.size :], Limits(*_LIMITS.unpack_from(frame)))


def pack_failure(failure: HostFailure) -> bytes:
    return _FAILURE + str(failure).encode(errors="replace")


def unpack_reply(frame: bytes) -> Output:
    if frame.startswith(_FAILURE):
        raise HostFailure(frame[1:].decode())
    return Output.decode(frame)


def _read(stream: IO[bytes], length: int) -> bytes:
    data = stream.read(length)
    if len(data) < length:
        raise EOFError
    return data
