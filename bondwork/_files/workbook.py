"""Read tables in an .xlsx workbook, which needs the extra `xlsx`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._base.text import printable
from bondwork._files.archive import checked_archive
from bondwork._files.numbers import quoted
from bondwork._files.sheets import SHEET_ROWS, TITLE_ROWS, Header, Number, Rows
from bondwork._files.text import MAX_BYTES

_MOST_COLUMNS = 1024


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def workbook_headers(data: bytes, path: str) -> Iterator[Header]:
    """Yield the first rows of each sheet that is not hidden."""
    try:
        from openpyxl import load_workbook
    except ModuleNotFoundError:
        raise BondworkError(
            f"{path} is a workbook, which needs the extra `xlsx`: run pip install openpyxl"
            " (or, in a clone, pip install '.[xlsx]'), or save it as CSV"
        ) from None
    with _reading(path), warnings.catch_warnings():
        # They are about formatting that would be lost on saving.
        warnings.simplefilter("ignore")
        archive, uncalculated = checked_archive(data, path)
        book = load_workbook(archive, read_only=True, data_only=True, keep_links=False)
    if uncalculated is not None:
        warn(
            f"{path} has formulas with no saved value, such as {quoted(uncalculated)}, which are"
            " read as empty cells; open it in a spreadsheet and save it to work them out"
        )
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in sheets:
        source = f"{path}, sheet {quoted(sheet.title)}" if len(sheets) > 1 else path
        for number, titles in islice(_rows(sheet, source, 1, _MOST_COLUMNS), TITLE_ROWS + 1):
            if filled := [index for index, title in enumerate(titles, 1) if title.strip()]:
                below = partial(_rows, sheet, source, number + 1, filled[-1])
                yield Header(source, number, titles[: filled[-1]], below)


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        yield
    except BondworkError:
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged file.
        reason = printable(str(error).partition("\n")[0][:80]) or type(error).__name__
        raise BondworkError(f"{source} cannot be read as a workbook: {reason}") from None


def _rows(sheet: Any, source: str, first: int, width: int) -> Rows:
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    rows = sheet.iter_rows(min_row=first, max_col=width, values_only=True)
    length = 0
    with _reading(source):
        for number, values in enumerate(rows, first):
            if number > SHEET_ROWS:
                raise BondworkError(f"{source} has more rows than the limit of {SHEET_ROWS:,}")
            cells = list(map(_text, values)) if values.count(None) < len(values) else []
            # Any number of cells can show one long shared string.
            if (length := length + sum(map(len, cells))) > MAX_BYTES:
                raise BondworkError(f"{source} has more text than the limit of {MAX_BYTES:,} bytes")
            yield number, cells


def _text(value: object) -> str:
    """Give a cell's value whatever its format, so that nothing is lost to rounding for display."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        # A spreadsheet keeps 15 digits. Those beyond are noise, as in 0.1 + 0.2.
        return Number(f"{value:.15g}")
    return str(value)
