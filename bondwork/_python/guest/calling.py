"""Runs the loaded code on one task's input, and writes how that ended."""

import atexit
import gc
import os
import sys
from _io import _IOBase
from collections.abc import Callable
from types import CodeType, ModuleType
from typing import Any

from . import codec, ending, raising, sources
from .streams import Streams

_PIECE = 1 << 16


def run(loaded: Callable[[], Any], is_script: bool, output_limit: int) -> int:
    """Return the exit code. `loaded` gives the function or the script's code, and may raise."""
    code, last, raised, streams = 0, b"", b"", Streams()
    try:
        if is_script:
            code = _run_script(loaded())
        else:
            last = ending.pack(ending.VALUE, _call(loaded()))
    except BaseException as error:
        code, last = 1, ending.pack(ending.ERROR, raising.describe(error))
        raised = raising.section(error, codec.sent)
    _finish(is_script)
    extras = b""
    if raised or streams.log.size:  # These give way to the rest of the output.
        room = streams.room(output_limit) - len(last)
        extras = raised if len(raised) <= room else b""
        extras += streams.log.section(room - len(extras))
    try:
        left = last + extras
        while left:
            left = left[os.write(1, left) :]
    except OSError:  # The user's code has closed stdout.
        return 1 if last else code
    return code


def read_all(descriptor: int) -> bytes:
    pieces = [os.read(descriptor, _PIECE)]
    while len(pieces[-1]) == _PIECE:  # In the sandbox only the last read is short.
        pieces.append(os.read(descriptor, _PIECE))
    return b"".join(pieces)


def _call(function: Callable[[Any], Any]) -> bytes:
    value = function(codec.loads(read_all(0), codec.sent.by_name.get, trusted=True))
    try:
        return codec.dumps(value, codec.sent)
    except codec.Unfit as error:
        raise TypeError(f"the function's value cannot come back: {error}") from None


def _run_script(code: CodeType) -> int:
    module = sys.modules["__main__"] = ModuleType("__main__")
    module.__file__ = sources.modules["__main__"][0]
    try:
        exec(code, vars(module))
    except SystemExit as stop:
        if not isinstance(stop.code, int | None):
            raise
        return (stop.code or 0) % 256
    return 0


def _finish(is_script: bool) -> None:
    """Do what matters of Python's own exit, which would cost more than a small task does."""
    atexit._run_exitfuncs()
    _flush([found for found in gc.get_objects() if issubclass(type(found), _IOBase)])
    if is_script:
        sys.modules.pop("__main__", None)
        gc.collect()  # An archive that was left open writes its end when it is collected.
    _flush([sys.stdout, sys.__stdout__, sys.stderr])


def _flush(streams: list[Any]) -> None:
    for stream in streams:
        try:
            stream.flush()
        except Exception:  # It is closed, or is no stream.
            continue
