"""People may give and see fuel as the time that it stands for on a reference machine."""

import math
import re
from fractions import Fraction

from bondwork._base.errors import BondworkError
from bondwork._base.values import whole
from bondwork._work.spec import MAX_FUEL

FUEL_PER_SECOND = 3 * 10**10
"""Python code that runs natively for a second on the reference machine needs about this much.

Stored settings and job files name times, so this figure must never change.
"""
_UNITS = {"h": Fraction(3600), "min": Fraction(60), "s": Fraction(1), "ms": Fraction(1, 1000)}
_SPELLINGS = {"h": "h|hrs?|hours?", "min": "mins?|minutes?", "s": "s|secs?|seconds?", "ms": "ms"}
_QUANTITY = re.compile(r"(\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})\s*([a-z]+)")


def read_fuel(text: str) -> int:
    """Read a number such as `1e9`, or a time such as `90s` or `10 min`."""
    if (found := _QUANTITY.fullmatch(text.lower())) is None:
        return whole(1, MAX_FUEL)(text)
    unit = next((unit for unit, forms in _SPELLINGS.items() if re.fullmatch(forms, found[2])), None)
    if unit is None:
        raise BondworkError(f"{text!r} is not a whole number, or a time such as 90s or 10min")
    fuel = math.ceil(Fraction(found[1]) * _UNITS[unit] * FUEL_PER_SECOND)
    if not 1 <= fuel <= MAX_FUEL:
        raise BondworkError(f"{text} is not between 1 and {show_fuel(MAX_FUEL)}")
    return fuel


def show_fuel(fuel: int, form: str = "{:,}") -> str:
    """Write the number in `form`, and after it the time unless that is under a millisecond."""
    seconds = Fraction(fuel, FUEL_PER_SECOND)
    for unit, length in _UNITS.items():
        if seconds >= length:
            time = f"{float(seconds / length):,.1f}".removesuffix(".0")
            return f"{form.format(fuel)} ({time} {unit} on the reference machine)"
    return form.format(fuel)
