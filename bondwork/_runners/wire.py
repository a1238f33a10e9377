"""A runner and its workers exchange these messages, as plain bytes: nothing is pickled."""

import json
import struct
from typing import IO

from bondwork._work.blobs import Blob
from bondwork._work.chunks import Allowance, Ran, Request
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


def pack_items(request: Request) -> bytes:
    bounds = json.dumps([request.allowance, request.declared]).encode()
    return pack([request.limits.encode(), bounds, *request.inputs])


def unpack_items(frame: bytes) -> Request:
    limits, bounds, *inputs = unpack(frame, "the request")
    allowance, declared = json.loads(bounds)
    return Request(Limits.decode(limits), inputs, Allowance(*allowance), declared)


def pack_outputs(ran: Ran) -> bytes:
    return _OUTPUTS + pack([struct.pack(f">{len(ran.fuels)}Q", *ran.fuels), *ran.outputs])


def pack_failure(failure: HostFailure) -> bytes:
    if isinstance(failure, MissingBlob):
        return _MISSING + failure.blob.hash + failure.blob.size.to_bytes(8)
    kind = _MACHINE if isinstance(failure, MachineFailure) else _FAILURE
    return kind + str(failure).encode(errors="replace")


def unpack_reply(frame: bytes) -> Ran:
    kind, rest = frame[:1], frame[1:]
    if kind == _MISSING:
        raise MissingBlob(Blob(rest[:32], int.from_bytes(rest[32:])))
    if kind in (_MACHINE, _FAILURE):
        raise (MachineFailure if kind == _MACHINE else HostFailure)(rest.decode())
    fuels, *outputs = unpack(rest, "the reply")
    return Ran(outputs, list(struct.unpack(f">{len(outputs)}Q", fuels)))


def _read(stream: IO[bytes], length: int) -> bytes:
    data = stream.read(length)
    if len(data) < length:
        raise EOFError
    return data
