"""Check the zip archive of a workbook, so that opening it takes bounded time and memory.

A small archive can unpack to gigabytes, and a little XML can stand for millions of objects.
"""

import io
import zipfile
from xml.parsers import expat

from bondwork._base.errors import BondworkError

MAX_UNPACKED = 128 * 2**20
MAX_PARTS = 10_000
MAX_SHEETS = 256
MAX_HELD = 250_000
"""So many XML elements may be in memory together: styles and the like, and the current row."""
MAX_STREAMED = 4_000_000
"""This limits rows and shared strings, which are read one at a time."""

_NOT_READ = ("xl/calcChain", "xl/pivotCache/", "xl/externalLinks/")
_STREAMED = {"row": "xl/worksheets/", "si": "xl/sharedStrings"}


def checked_archive(data: bytes, source: str) -> tuple[io.BytesIO, str | None]:
    """Make a copy with nothing compressed, so that a size which is misstated does no harm.

    Also name the first cell, such as `E2`, with a formula whose value was never saved.
    """
    # Before `zipfile` makes an object of each part.
    if data.count(b"PK\x01\x02") > MAX_PARTS:
        raise BondworkError(f"{source} has more parts than the limit of {MAX_PARTS:,}")
    copy, census = io.BytesIO(), _Census(source)
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(copy, "w") as target:
        parts = {part.filename: part for part in archive.infolist()}
        if "[Content_Types].xml" not in parts or not any(name[:3] == "xl/" for name in parts):
            raise BondworkError(f"{source} is a zip archive but not an .xlsx workbook")
        needed = [part for name, part in parts.items() if _is_read(name)]
        if sum(part.file_size for part in needed) > MAX_UNPACKED:
            raise BondworkError(
                f"{source} unpacks to more than the limit of {MAX_UNPACKED:,} bytes: save it as CSV"
            )
        for part in needed:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("no workbook is compressed in this way")
            parser = census.parser(part.filename)
            with archive.open(part) as packed, target.open(part.filename, "w") as unpacked:
                while chunk := packed.read(2**20):
                    parser.Parse(chunk)
                    unpacked.write(chunk)
        for name in parts:
            if not _is_read(name):
                target.writestr(name, b"")
    return copy, census.uncalculated


def _is_read(name: str) -> bool:
    return name.endswith((".xml", ".rels")) and not name.startswith(_NOT_READ)


class _Census:
    """It counts a workbook's XML as it streams past."""

    def __init__(self, source: str) -> None:
        self.uncalculated: str | None = None
        self._source = source
        self._held = self._streamed = self._sheets = 0
        self._held_before: list[int] = []
        self._released = ""
        self._cell: dict[str, str] = {}
        self._awaiting_value = self._in_value = False

    def parser(self, part: str) -> expat.XMLParserType:
        self._released = next((tag for tag, at in _STREAMED.items() if part.startswith(at)), "")
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._doctype
        parser.StartElementHandler = self._start
        parser.CharacterDataHandler = self._text
        parser.EndElementHandler = self._end
        return parser

    def _doctype(self, *_: object) -> None:
        raise BondworkError(f"{self._source} defines XML entities, which no workbook does")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        self._in_value = tag == "v"
        if tag == "c":
            self._cell = attributes
        elif tag == "f":
            # A formula whose result is text may well give the empty text.
            self._awaiting_value = self._cell.get("t") != "str"
        elif tag == self._released:
            self._held_before.append(self._held)
            self._streamed += 1
        elif tag == "sheet":
            self._sheets += 1
        self._held += 1
        if self._held > MAX_HELD or self._streamed > MAX_STREAMED or self._sheets > MAX_SHEETS:
            raise BondworkError(
                f"{self._source} has more sheets, styles or cells than the limit: save it as CSV"
            )

    def _text(self, _: str) -> None:
        if self._in_value:
            self._awaiting_value = False

    def _end(self, name: str) -> None:
        tag = name.rpartition(":")[2]
        self._in_value = False
        if tag == self._released:
            self._held = self._held_before.pop()
        elif tag == "c" and self._awaiting_value:
            self._awaiting_value = False
            self.uncalculated = self.uncalculated or self._cell.get("r", "")
