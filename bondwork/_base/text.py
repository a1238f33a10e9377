"""Make plain text for a terminal."""

import sys
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

_MOST_FITTED_ROWS = 2000
"""rich takes a millisecond a row, so a longer table is plain on a terminal too."""


def printable(text: str) -> str:
    """Escape control characters, so that a name from a file or a peer cannot drive the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], align: str) -> str:
    """Lay out rows in columns, for stdout; `align` holds `<` or `>` for each column."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    if sys.stdout.isatty() and len(cells) <= _MOST_FITTED_ROWS:
        return _fitted(header, cells, align)
    cells.insert(0, list(header))
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)
        ).rstrip()
        for row in cells
    )


def _fitted(header: Sequence[str], rows: list[list[str]], align: str) -> str:
    """Fit the terminal's width. No cell is read as markup, and none is cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    fitted = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for name, side in zip(header, align, strict=True):
        fitted.add_column(Text(name), justify="left" if side == "<" else "right", overflow="fold")
    for row in rows:
        fitted.add_row(*map(Text, row))
    console = Console(highlight=False)
    with console.capture() as captured:
        console.print(fitted)
    return captured.get().rstrip("\n")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def moment(timestamp: int) -> str:
    if timestamp >= 2**37:  # A deadline may lie past the last year that `datetime` has.
        return "thousands of years away"
    return f"{datetime.fromtimestamp(timestamp, UTC):%Y-%m-%d %H:%M:%S} UTC"
