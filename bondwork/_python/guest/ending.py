"""Marks the sections at the end of a Python task's output.

After what the task printed come its value or its traceback, then its exception, then its log. Any
may be absent. Each ends in a line with its kind and its length, and they are read from the end, so
nothing that the task printed can disturb them. This is a stored format. Version 1 had only the
value or the traceback.
"""

VALUE, ERROR, EXCEPTION, LOG = b"value", b"error", b"exception", b"log"
LONGEST_LOG = LONGEST_EXCEPTION = 1 << 14
"""With its line, such a section takes at most this many bytes."""
_TAG, _VERSIONS = b"\n#bondwork-python-", (b"1", b"2")
_LONGEST_LINE = 64


def pack(kind: bytes, content: bytes) -> bytes:
    return b"%b%b%b %b %d\n" % (content, _TAG, _VERSIONS[-1], kind, len(content))


def unpack(output: bytes) -> tuple[bytes | None, bytes, bytes]:
    """Return VALUE, ERROR or None, what was printed before that section, and its content."""
    return _last(split(output)[0], VALUE, ERROR)


def split(output: bytes) -> tuple[bytes, bytes, bytes]:
    """Return the output up to its value or its traceback, then its exception and its log."""
    _, output, log = _last(output, LOG)
    _, output, exception = _last(output, EXCEPTION)
    return output, exception, log


def _last(output: bytes, *kinds: bytes) -> tuple[bytes | None, bytes, bytes]:
    end = output.rfind(_TAG, -_LONGEST_LINE)
    words = output[end + len(_TAG) :].removesuffix(b"\n").split(b" ") if end >= 0 else []
    if len(words) == 3 and words[0] in _VERSIONS and words[1] in kinds and words[2].isdigit():
        start = end - int(words[2])
        if start >= 0:
            return words[1], output[:start], output[start:end]
    return None, output, b""
