"""Read money as people write it, and print it, without losing a digit."""

import re
from collections.abc import Mapping
from fractions import Fraction

from bondwork._base.errors import BondworkError
from bondwork._base.limits import MAX_AMOUNT

UNIT_DECIMALS = {"wei": 0, "gwei": 9, "ether": 18, "eth": 18}

_AMOUNT = re.compile(
    r"(?P<number>[+-]?(?:\d{1,80}(?:\.\d{0,80})?|\.\d{1,80})(?:e[+-]?\d{1,2})?)\s*(?P<unit>[a-z]*)",
    re.ASCII,
)


def parse_amount(text: str, units: Mapping[str, int] = UNIT_DECIMALS) -> int:
    """Read `1500`, `30 gwei` or `0.25 ether` as a whole number of the asset's smallest unit."""
    match = _AMOUNT.fullmatch(" ".join(text.lower().split()))
    if match is None:
        raise BondworkError(f"{text!r} is not an amount such as 1500, '30 gwei' or '0.25 ether'")
    unit = match["unit"] or "wei"
    if unit not in units:
        raise BondworkError(f"{text!r} has the unknown unit {unit!r}: use {', '.join(units)}")
    amount: Fraction = Fraction(match["number"]) * 10 ** units[unit]
    if amount < 0:
        raise BondworkError(f"{text!r} is negative")
    if amount.denominator != 1:
        raise BondworkError(f"{text!r} is not a whole number of wei: name a larger unit")
    if amount > MAX_AMOUNT:
        raise BondworkError(f"{text!r} is more than the limit of 2^96 - 1 wei")
    return int(amount)


def format_amount(amount: int, decimals: int, places: int | None = None) -> str:
    """Print in whole units: every digit, or rounded to `places` for a column of a table."""
    if places is not None and places < decimals:
        amount, decimals = round(Fraction(amount, 10 ** (decimals - places))), places
    whole, part = divmod(abs(amount), 10**decimals)
    digits = f"{part:0{decimals}}" if decimals else ""
    if places is None:
        digits = digits.rstrip("0")
    return f"{'-' if amount < 0 else ''}{whole}{'.' if digits else ''}{digits}"
