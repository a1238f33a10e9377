"""Read tables as people save them: CSV, TSV and .xlsx with named columns, gzipped or not.

    table = read_table(path, required=("arrival", "cost"), optional=("client",), numeric=("cost",))
    for row in table.rows:
        name = row.cells.get("client", "")
        cost = table.number(row, "cost")  # a Decimal
        if cost <= 0:
            raise table.error(row, "cost", "must be more than zero")

The delimiter is a comma, a semicolon, a tab or a bar. Headers match in any order and case, and
whatever their spaces, hyphens and underscores. Titles above the header, empty rows, repeated
headers and other columns are passed over. Every failure is a `BondworkError` with the place.
"""

import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._files.delimited import text_headers
from bondwork._files.numbers import quoted, read_number, settled_marks
from bondwork._files.sheets import SHEET_ROWS, Header, Number, Rows
from bondwork._files.text import decode, read_bytes
from bondwork._files.workbook import is_workbook, workbook_headers

MAX_ROWS = 1_000_000

_LISTED_TITLES = 30


class Row(NamedTuple):
    """A row has its number as a spreadsheet shows it, and trimmed text under each known column.

    An optional column that the file lacks is not in `cells`. An empty cell is `""`.
    """

    number: int
    cells: dict[str, str]


@dataclass(frozen=True)
class Table:
    """A table has a file's rows, and what is needed to read their numbers and to blame a cell."""

    source: str
    rows: list[Row]
    marks: dict[str, str]
    row_word: str = "row"

    def error(self, row: Row, column: str, reason: str) -> BondworkError:
        place = f"{self.source}, {self.row_word} {row.number}, column {column}"
        return BondworkError(f"{place}: {reason}")

    def text(self, row: Row, column: str) -> str:
        """Read a cell that must not be empty."""
        if not (text := row.cells.get(column)):
            raise self.error(row, column, "is empty")
        return text

    def quantity(self, row: Row, column: str) -> tuple[Decimal, str]:
        """Return a cell's exact number, and the unit after it in lower case, or `""`."""
        text = self.text(row, column)
        try:
            number, unit = read_number(text, self.marks)
        except BondworkError as error:
            raise self.error(row, column, str(error)) from None
        return Decimal(number), unit

    def number(self, row: Row, column: str) -> Decimal:
        """Return a cell's exact number, which is finite and has no unit."""
        number, unit = self.quantity(row, column)
        if unit:
            raise self.error(row, column, f"{quoted(row.cells[column])} is not a number")
        return number


def read_table(
    path: str | os.PathLike[str],
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    numeric: Sequence[str] = (),
    encoding: str | None = None,
) -> Table:
    """Read a file that has every `required` column. It may have no rows.

    The `numeric` columns together settle whether `1,234` has a decimal or a thousands comma.
    """
    return parse_table(read_content(path, encoding), str(path), required, optional, numeric=numeric)


def read_content(path: str | os.PathLike[str], encoding: str | None) -> str | bytes:
    """Return a file's text, or its bytes if it is a workbook."""
    data = read_bytes(path)
    return data if is_workbook(data) else decode(data, path, encoding)


def parse_table(
    content: str | bytes,
    source: str,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    numeric: Sequence[str] = (),
    max_rows: int = MAX_ROWS,
) -> Table:
    """Do as `read_table` does, with what `read_content` has already read from `source`."""

    def missing(titles: Sequence[str]) -> list[str]:
        keys = set(map(title_key, titles))
        return [name for name in required if title_key(name) not in keys]

    header = find_header(content, source, lambda titles: len(missing(titles)))
    needs = f"it needs the columns {', '.join(required)}"
    if header is None:
        raise BondworkError(f"{source} is empty: {needs}")
    place, lacking = f"{header.source}, row {header.number}", missing(header.titles)
    if len(lacking) == len(required):
        found = f"row {header.number} has {listed(header.titles)}"
        raise BondworkError(f"{header.source} has no header that fits: {needs}, and {found}")
    if lacking:
        found = f"it has {listed(header.titles)}"
        raise BondworkError(f"{place}: the header lacks {', '.join(lacking)}; {found}")
    columns = match_columns(header.titles, (*required, *optional), place)
    return table_under(header, columns, numeric, max_rows)


def find_header(
    content: str | bytes, source: str, lacks: Callable[[Sequence[str]], int]
) -> Header | None:
    """Find the first row whose titles lack nothing, or else the nearest, or None if it is empty."""
    if isinstance(content, str):
        headers = text_headers(content, source)
    else:
        headers = workbook_headers(content, source)
    nearest, distance = None, (0, 0)
    for header in headers:
        if not (filled := sum(bool(title.strip()) for title in header.titles)):
            continue
        if not (lacking := lacks(header.titles)):
            if isinstance(content, bytes):
                alike = (h.source for h in headers if not lacks(h.titles))
                if other := next((sheet for sheet in alike if sheet != header.source), None):
                    warn(f"only {header.source} is read, though {other} has the same columns")
            return header
        if nearest is None or (lacking, -filled) < distance:
            nearest, distance = header, (lacking, -filled)
    return nearest


def table_under(
    header: Header, columns: Mapping[str, int], numeric: Sequence[str], max_rows: int = MAX_ROWS
) -> Table:
    """Return the rows below a header, with the cell at each of these indexes under its name."""
    # Twice over, since some programs leave an empty line after each row.
    if header.lines > (most := 2 * max(max_rows, SHEET_ROWS)):
        raise BondworkError(
            f"{header.source} has more than {most:,} lines, and the limit is {max_rows:,} rows"
        )
    if header.lines > max_rows:
        # Counting costs no memory.
        for _ in _filled_rows(header, max_rows):
            pass
    rows = [
        Row(
            number,
            {
                name: cell_text(cells[index], name in numeric) if index < len(cells) else ""
                for name, index in columns.items()
            },
        )
        for number, cells in _filled_rows(header, max_rows)
    ]
    return Table(header.source, rows, file_marks(rows, numeric, points=header.delimiter != ";"))


def _filled_rows(header: Header, max_rows: int) -> Rows:
    width = max(index for index, title in enumerate(header.titles, 1) if title.strip())
    count = 0
    for number, cells in header.below():
        if not "".join(cells).strip() or cells == header.titles:
            continue
        for index in range(width, len(cells)):
            if cells[index].strip():
                advice = f"; put quotes round a value that holds {header.delimiter!r}"
                raise BondworkError(
                    f"{header.source}, row {number}, column {index + 1}: {quoted(cells[index])} "
                    f"has no header{advice if header.delimiter else ''}"
                )
        if (count := count + 1) > max_rows:
            raise BondworkError(f"{header.source} has more rows than the limit of {max_rows:,}")
        yield number, cells


def cell_text(cell: str, numeric: bool) -> str:
    if numeric and isinstance(cell, Number) and re.fullmatch(r"\d+\.\d{3}", cell):
        # This point is never a thousands mark, whatever the file's text cells do.
        return f"{cell}0"
    return tidy(cell)


def listed(titles: Iterable[str]) -> str:
    filled = [title for title in map(tidy, titles) if title]
    rest = f" and {len(filled) - _LISTED_TITLES:,} more" if len(filled) > _LISTED_TITLES else ""
    return ", ".join(map(quoted, filled[:_LISTED_TITLES])) + rest


def file_marks(rows: Sequence[Row], numeric: Sequence[str], points: bool) -> dict[str, str]:
    return settled_marks((row.cells.get(name, "") for row in rows for name in numeric), points)


def tidy(text: str) -> str:
    """Text that looks the same compares the same: no padding, and one form of each accent."""
    return unicodedata.normalize("NFC", text.replace("\u200b", "")).strip()


def match_columns(header: Sequence[str], names: Sequence[str], place: str) -> dict[str, int]:
    """Say where each of `names` stands in `header`, for those that do."""
    wanted = {title_key(name): name for name in names}
    columns: dict[str, int] = {}
    for index, title in enumerate(header):
        if (name := wanted.get(title_key(title))) is not None:
            if name in columns:
                raise BondworkError(
                    f"{place}: columns {columns[name] + 1} and {index + 1} are both {name}"
                )
            columns[name] = index
    return columns


def title_key(title: str) -> str:
    """Return what is left of a title without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", title).casefold()
