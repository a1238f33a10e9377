"""Read text as people save it."""

import codecs
import gzip
import io
import os
import re
import zlib
from pathlib import Path

from bondwork._base.disk.reading import read_limited
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn

MAX_BYTES = 64 * 2**20

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_GZIP = b"\x1f\x8b"
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive: save it as CSV",
    b"\xd0\xcf\x11\xe0": "an old or password-protected workbook: save it as .xlsx or CSV",
    _GZIP: "compressed twice: unpack it first",
    b"BZh91AY": "compressed with bzip2: unpack it first",
    b"\xfd7zXZ": "compressed with xz: unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it first",
}
# What other code pages turn into when read as Windows-1252: stray symbols, or runs of accents.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0À-ÏÑ-ÖØ-Üß-ïñ-öø-üœ\u2018’“”–—…€°]|[À-ÿ]{3}")


def read_text(
    path: str | os.PathLike[str], encoding: str | None = None, *, max_bytes: int = MAX_BYTES
) -> str:
    return decode(read_bytes(path, max_bytes), path, encoding)


def read_bytes(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES) -> bytes:
    """Read a file, and unpack it if it is gzipped. The limit holds before and after that."""
    data = read_limited(Path(path), max_bytes)
    if not data.startswith(_GZIP):
        return data
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as packed:
            data = packed.read(max_bytes + 1)
    except (OSError, EOFError, zlib.error):
        raise BondworkError(f"{path} is a gzip file that is damaged or cut short") from None
    if len(data) > max_bytes:
        raise BondworkError(f"{path} unpacks to more than the limit of {max_bytes:,} bytes")
    return data


def decode(data: bytes, path: object, encoding: str | None = None) -> str:
    """Return the text, with every line ending as `\\n` and no byte-order mark.

    A byte-order mark decides the encoding, and then `encoding`. With neither, UTF-8 and UTF-16
    are recognised, Western European text is read as Windows-1252 with a warning, and anything
    else is refused.
    """
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise BondworkError(f"{path} is {kind}")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    name = marked or encoding or _unmarked_utf16(data)
    text = _decode(path, data, name) if name else _guess(path, data)
    if "\0" in text:
        raise BondworkError(f"{_place(path, text[: text.index(chr(0))])}: a zero byte is not text")
    # Files joined end to end keep their marks, and old Windows tools end a file with Ctrl-Z.
    return _unix_lines(text).replace("\ufeff", "").removesuffix("\x1a")


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and delimiters in UTF-16 leave a zero in every other byte."""
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) <= len(head) // 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _decode(path: object, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        place = _place(path, data[: error.start].decode(encoding, "replace"))
        raise BondworkError(f"{place}: this is not {encoding} text") from None
    except (LookupError, ValueError):
        raise BondworkError(f"{encoding!r} is not an encoding such as utf-8 or cp1252") from None


def _guess(path: object, data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    if odd := _NOT_WESTERN.search(text):
        raise BondworkError(
            f"{_place(path, text[: odd.start()])}: this is not UTF-8 and its code page is unclear: "
            "name it with --encoding, such as --encoding cp1251, or save the file as UTF-8"
        )
    warn(f"{path} is not UTF-8 and was read as cp1252; if names look wrong, pass --encoding")
    return text


def _unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _place(path: object, before: str) -> str:
    before = _unix_lines(before)
    return place_in(before, len(before), path)


def place_in(text: str, index: int, path: object) -> str:
    """Name the file, line and character of `text[index]`."""
    line, character = text.count("\n", 0, index) + 1, index - text.rfind("\n", 0, index)
    return f"{path}, line {line}, character {character}"
