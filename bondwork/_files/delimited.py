"""Read tables in text: cells between delimiters, or columns marked out by a line of dashes."""

import csv
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice, pairwise

from bondwork._base.errors import BondworkError
from bondwork._files.sheets import TITLE_ROWS, Header, Rows

LONGEST_ROW = 2**20

_DELIMITERS = ",;\t|"
_LONGEST_HEADER = 100_000
_RULE = re.compile(r"-+(?: +-+)+\s*")


def lines_of(text: str, longest: int) -> Iterator[str]:
    """Yield each line with its ending, cut to `longest` characters, without copying the whole."""
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start : min(end, start + longest)]
        start = end


def text_headers(text: str, source: str) -> Iterator[Header]:
    """Yield each of the first lines, cut in each way that it could be meant."""
    count = text.count("\n") + 1
    head = [*islice(lines_of(text, _LONGEST_HEADER), TITLE_ROWS + 2), ""]
    for number, (line, following) in enumerate(islice(pairwise(head), TITLE_ROWS + 1), 1):
        if _RULE.fullmatch(following):
            starts = [dashes.start() for dashes in re.finditer("-+", following)]
            below = partial(_aligned_rows, text, source, number + 1, starts)
            yield Header(source, number, _cut(line, starts), below, lines=count)
        # Under the wrong delimiter a line is one cell, which a lone required column could match.
        for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True):
            titles = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            below = partial(_delimited_rows, text, source, number, delimiter)
            yield Header(source, number, titles, below, delimiter, count)


def _too_long(source: str, number: int) -> BondworkError:
    limit = f"the limit of {LONGEST_ROW:,} characters"
    return BondworkError(f"{source}, row {number}: the row is longer than {limit}")


def _delimited_rows(text: str, source: str, skipped: int, delimiter: str) -> Rows:
    number, length = skipped + 1, 0

    def lines() -> Iterator[str]:
        nonlocal length
        for line in islice(lines_of(text, LONGEST_ROW + 1), skipped, None):
            # Line breaks inside quotes make one row of many lines.
            if (length := length + len(line)) > LONGEST_ROW:
                raise _too_long(source, number)
            yield line

    # Strictly, or a quote that is never closed would swallow the rows below it.
    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            yield number, cells
            number, length = number + 1, 0
    except csv.Error as error:
        reason = "a cell is too long" if "limit" in str(error) else "a quote is out of place"
        raise BondworkError(f"{source}, row {number}: {reason}") from None


def _aligned_rows(text: str, source: str, skipped: int, starts: list[int]) -> Rows:
    for number, line in islice(enumerate(lines_of(text, LONGEST_ROW + 1), 1), skipped, None):
        if len(line) > LONGEST_ROW:
            raise _too_long(source, number)
        if _RULE.fullmatch(line):
            continue
        starts_here = [start for start in starts if start < len(line)] or [0]
        if any(line[start - 1].strip() for start in starts_here if start):
            raise BondworkError(f"{source}, row {number}: the cells do not line up with the dashes")
        yield number, _cut(line, starts_here)


def _cut(line: str, starts: list[int]) -> list[str]:
    return [line[start:end].strip() for start, end in pairwise([*starts, len(line)])]
