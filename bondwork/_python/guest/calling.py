"""Runs the loaded code on one task's input, and writes how that ended."""

import atexit
import gc
import os
import sys
import traceback
from _io import _IOBase
from collections.abc import Callable
from types import CodeType, ModuleType
from typing import Any

from . import codec, ending, sources

_LONGEST_TRACEBACK = 1 << 15
_PIECE = 1 << 16


def run(loaded: Callable[[], Any], is_script: bool) -> int:
    """Return the exit code. `loaded` gives the function or the script's code, and may raise."""
    code, last = 0, b""
    try:
        if is_script:
            code = _run_script(loaded())
        else:
            last = ending.pack(ending.VALUE, _call(loaded()))
    except BaseException as error:
        code, last = 1, ending.pack(ending.ERROR, _describe(error))
    _finish(is_script)
    try:
        while last:
            last = last[os.write(1, last) :]
    except OSError:  # The user's code has closed stdout.
        return 1
    return code


def read_all(descriptor: int) -> bytes:
    pieces = [os.read(descriptor, _PIECE)]
    while len(pieces[-1]) == _PIECE:  # In the sandbox only the last read is short.
        pieces.append(os.read(descriptor, _PIECE))
    return b"".join(pieces)


def _call(function: Callable[[Any], Any]) -> bytes:
    value = function(codec.loads(read_all(0)))
    try:
        return codec.dumps(value)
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


def _describe(error: BaseException) -> bytes:
    traceback.clear_frames(error.__traceback__)  # After a MemoryError, this makes room.
    sources.publish()
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [frame for frame in report.stack if "_bondwork/" not in frame.filename]
    text = "".join(report.format()).encode(errors="backslashreplace")
    if len(text) > _LONGEST_TRACEBACK:
        half = _LONGEST_TRACEBACK // 2
        text = b"%b\n[...]\n%b" % (text[:half], text[-half:])
    return text.decode(errors="ignore").encode()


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
