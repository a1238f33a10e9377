"""Describes the exception that ended a task: as a traceback to read, and as parts to rebuild."""

import traceback
from contextlib import suppress
from types import TracebackType

from . import codec, ending, sources
from .codec import exceptions

_LONGEST_TRACEBACK = 1 << 15
_MOST_FRAMES = 200
_LONGEST_PART, _LONGEST_REPR = 1 << 12, 200


def describe(error: BaseException) -> bytes:
    traceback.clear_frames(error.__traceback__)  # After a MemoryError, this makes room.
    left_out = _shorten(error.__traceback__)
    sources.publish()
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [frame for frame in report.stack if "_bondwork/" not in frame.filename]
    note = f"[{left_out:,} calls are left out of the middle]\n" if left_out else ""
    text = "".join((note, *report.format())).encode(errors="backslashreplace")
    if len(text) > _LONGEST_TRACEBACK:
        half = _LONGEST_TRACEBACK // 2
        text = b"%b\n[...]\n%b" % (text[:half], text[-half:])
    return text.decode(errors="ignore").encode()


def section(error: BaseException, names: codec.Names) -> bytes:
    """Return the exception's section of the output.

    Each argument and attribute goes as a text that shows it and, if it can, as its own bytes. So
    one that the client cannot read costs the exception neither its type nor its other parts.
    """
    lineage, args, state, message = exceptions.split(error, names)
    for is_brief in False, True:
        parts = [_part(each, names, is_brief) for each in args[: exceptions.MOST_PARTS]]
        kept = list(state.items())[: 0 if is_brief else exceptions.MOST_PARTS]
        named = {name: _part(each, names, is_brief) for name, each in kept}
        text = message[:_LONGEST_REPR] if is_brief else message
        packed = ending.pack(ending.EXCEPTION, codec.dumps([lineage, parts, named, text]))
        if len(packed) <= ending.LONGEST_EXCEPTION:
            return packed
    return b""


def _part(value: object, names: codec.Names, is_brief: bool) -> list[object]:
    if type(value) is str:
        longest = _LONGEST_REPR if is_brief else _LONGEST_PART
        return [value if len(value) <= longest else f"{value[:longest]}...", None]
    text, data = f"<{type(value).__name__}>", None
    with suppress(Exception):
        text = repr(value)[:_LONGEST_REPR]
    with suppress(Exception):
        data = codec.dumps(value, names)
    return [text, data if data and len(data) <= (64 if is_brief else _LONGEST_PART) else None]


def _shorten(link: TracebackType | None) -> int:
    """Cut the middle out of a long traceback, which would cost much to format. Say how much."""
    links = []
    while link:
        links.append(link)
        link = link.tb_next
    if len(links) <= _MOST_FRAMES:
        return 0
    links[_MOST_FRAMES // 2 - 1].tb_next = links[-_MOST_FRAMES // 2]
    return len(links) - _MOST_FRAMES
