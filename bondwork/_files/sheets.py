"""Every kind of table has a row that may be its header, and the rows below."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

TITLE_ROWS = 50
"""At most so many rows may stand above a header."""

SHEET_ROWS = 1_048_576
"""A spreadsheet has so many rows, all of which may be saved though they are empty."""

Rows = Iterator[tuple[int, list[str]]]
"""Each row comes with its number as a spreadsheet shows it."""


class Number(str):
    """The file itself marks this cell as a number, so its point is a decimal point."""


class Header(NamedTuple):
    """A row near the top of a table is the header if it has the right titles."""

    source: str
    """It names the file, and in a workbook the sheet."""
    number: int
    titles: list[str]
    below: Callable[[], Rows]
    delimiter: str = ""
    lines: int = 0
    """A text file has so many lines, and no more rows than that."""
