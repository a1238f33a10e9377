"""Read tables saved as JSON: a list of objects, whose keys are the columns.

The document is read one entry at a time, since parsing it whole can take 25 times its size.
"""

import json
import re
from collections.abc import Iterator, Sequence

from bondwork._base.errors import BondworkError
from bondwork._files.sheets import Number
from bondwork._files.table import Row, Table, cell_text, file_marks, match_columns, title_key
from bondwork._files.text import place_in

LONGEST_ENTRY = 2**20

_MOST_KEYS = 1000
_MOST_LISTS = 4
"""The lists of a document may together hold so many times the limit on rows."""
_SPACE = re.compile(r"[ \t\r\n]*")


class _Object(tuple[tuple[str, object], ...]):
    """This JSON object keeps its repeated keys, so that they can be refused."""


# Numbers stay as they were written: a float would lose digits.
_DECODER = json.JSONDecoder(
    object_pairs_hook=_Object, parse_int=Number, parse_float=Number, parse_constant=Number
)


def parse_records(
    text: str,
    source: str,
    key: str,
    required: Sequence[str],
    *,
    numeric: Sequence[str],
    max_rows: int,
) -> Table:
    """Read a list of objects that is either the whole document or under its `key`."""
    start = _Reader(text, source, max_rows).find_list(key)
    rows = [
        Row(number, _cells(entry, f"{source}, entry {number}", required, numeric))
        for number, entry in enumerate(_Reader(text, source, max_rows, start).entries(), 1)
    ]
    return Table(source, rows, file_marks(rows, numeric, points=True), row_word="entry")


class _Reader:
    """It walks the outer object and its lists, and leaves each value in them to `json`."""

    def __init__(self, text: str, source: str, max_rows: int, at: int = 0) -> None:
        self._text, self._source, self._max_rows, self._at = text, source, max_rows, at
        # `json` sees only this stretch of the text, which bounds what one value can become.
        self._window, self._window_start = "", at
        self._passed = 0

    def find_list(self, key: str) -> int:
        """Check the whole document, keeping nothing, and say where the wanted list starts."""
        if self._peek() != "{":
            starts = [self._skip()]
        else:
            starts = []
            for _ in self._items("}", _MOST_KEYS, "keys"):
                if self._peek() != '"':
                    raise self._not_json("Expecting property name enclosed in double quotes")
                name = str(self._value())
                self._expect(":")
                start = self._skip()
                if title_key(name) == title_key(key):
                    starts.append(start)
        if self._peek():
            raise self._not_json("Extra data")
        if len(starts) > 1:
            raise BondworkError(f'{self._source} has "{key}" more than once')
        if not starts or self._text[starts[0]] != "[":
            raise BondworkError(
                f'{self._source} must hold a list of objects, alone or under "{key}"'
            )
        return starts[0]

    def entries(self) -> Iterator[object]:
        for _ in self._items("]", self._max_rows, "entries"):
            yield self._value()

    def _skip(self) -> int:
        """Pass over a value, and say where it started."""
        is_list, start = self._peek() == "[", self._at
        if is_list:
            self._passed += sum(1 for _ in self.entries())
            if self._passed > (most := _MOST_LISTS * self._max_rows):
                raise BondworkError(f"{self._source} has more entries than the limit of {most:,}")
        else:
            self._value()
        return start

    def _items(self, closing: str, most: int, noun: str) -> Iterator[None]:
        """From an opening bracket, stop at each item for the caller to read it."""
        self._at += 1
        count = 0
        while self._peek() != closing:
            if count:
                self._expect(",")
            if (count := count + 1) > most:
                raise BondworkError(f"{self._source} has more {noun} than the limit of {most:,}")
            yield
        self._at += 1

    def _value(self) -> object:
        self._peek()
        end = self._window_start + len(self._window)
        if end < len(self._text) and end - self._at < 2 * LONGEST_ENTRY:
            self._window_start = self._at
            self._window = self._text[self._at : self._at + 3 * LONGEST_ENTRY]
        start = self._at - self._window_start
        try:
            value, end = _DECODER.raw_decode(self._window, start)
        except json.JSONDecodeError as error:
            cut_short = self._window_start + len(self._window) < len(self._text)
            end = len(self._window) if cut_short and "Unterminated" in error.msg else error.pos
            if end - start <= LONGEST_ENTRY:
                self._at = self._window_start + error.pos
                raise self._not_json(error.msg) from None
        except RecursionError:
            raise BondworkError(f"{self._source} is nested too deeply") from None
        if end - start > LONGEST_ENTRY:
            limit = f"the limit of {LONGEST_ENTRY:,} characters"
            raise BondworkError(f"{self._place()}: this value is longer than {limit}")
        self._at = self._window_start + end
        return value

    def _peek(self) -> str:
        """Move to the next character that is not a space, and return it."""
        if space := _SPACE.match(self._text, self._at):
            self._at = space.end()
        return self._text[self._at : self._at + 1]

    def _expect(self, mark: str) -> None:
        if self._peek() != mark:
            raise self._not_json(f"Expecting {mark!r} delimiter")
        self._at += 1

    def _place(self) -> str:
        return place_in(self._text, self._at, self._source)

    def _not_json(self, reason: str) -> BondworkError:
        return BondworkError(f"{self._place()}: this is not JSON: {reason}")


def _cells(
    entry: object, place: str, required: Sequence[str], numeric: Sequence[str]
) -> dict[str, str]:
    if not isinstance(entry, _Object):
        raise BondworkError(f"{place}: must be an object with the keys {', '.join(required)}")
    columns = match_columns([name for name, _ in entry], required, place)
    cells = {}
    for name in required:
        value = entry[columns[name]][1] if name in columns else None
        if value is None:
            raise BondworkError(f"{place}, column {name}: is missing")
        if not isinstance(value, str) or re.search("[\0\ud800-\udfff]", value):
            raise BondworkError(f"{place}, column {name}: must be text or a number")
        cells[name] = cell_text(value, name in numeric)
    return cells
