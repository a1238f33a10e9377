"""These functions read flags and settings. Each refuses a bad value with the reason."""

import math
import re
from collections.abc import Callable, Sequence

from bondwork._base.amounts import parse_amount
from bondwork._base.errors import BondworkError


def amount(text: str) -> int:
    if (value := parse_amount(text)) == 0:
        raise BondworkError("must be more than zero")
    return value


def choice(names: Sequence[str]) -> Callable[[str], str]:
    def read(text: str) -> str:
        if text.lower() not in names:
            raise BondworkError(f"{text!r} is not one of {', '.join(names)}")
        return text.lower()

    return read


def size(low: int, high: int) -> Callable[[str], int]:
    """Read a number of bytes from `low` to `high`, such as `4096` or `64 MiB`."""

    def read(text: str) -> int:
        match = re.fullmatch(r"(\d{1,20})\s*(?:([kmg])ib|b)?", text.lower())
        if match is None:
            raise BondworkError(f"{text!r} is not a size such as 4096 or '64 MiB'")
        return whole(low, high)(str(int(match[1]) << 10 * " kmg".index(match[2] or " ")))

    return read


def whole(low: int, high: int) -> Callable[[str], int]:
    """Read a whole number from `low` to `high`, such as `1000` or `1e9`."""

    def read(text: str) -> int:
        try:
            power = re.fullmatch(r"(\d+)[eE](\d\d?)", text)
            value: int = int(power[1]) * 10 ** int(power[2]) if power else int(text)
        except ValueError:
            raise BondworkError(f"{text!r} is not a whole number") from None
        if not low <= value <= high:
            raise BondworkError(f"{value} is not between {low:,} and {high:,}")
        return value

    return read


def number(low: float, high: float) -> Callable[[str], float]:

    def read(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            raise BondworkError(f"{text!r} is not a number") from None
        if not (math.isfinite(value) and low <= value <= high):
            raise BondworkError(f"{text} is not between {low:g} and {high:g}")
        return value

    return read
