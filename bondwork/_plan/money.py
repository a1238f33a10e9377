"""A plan is counted in wei, or in a small enough part of the user's own unit."""

from collections.abc import Iterable
from decimal import Context, Decimal
from typing import NamedTuple

from bondwork._base.amounts import UNIT_DECIMALS, format_amount
from bondwork._base.errors import BondworkError
from bondwork._base.limits import MAX_AMOUNT

_DIGITS = 7
"""A plan in plain numbers keeps so many significant digits of its smallest cost."""

_MOST_DECIMALS = 28

# The default context would round a product to 28 digits.
_EXACT = Context(prec=400)


class Amount(NamedTuple):
    """This is money as it was written. `unit` is `""` for a plain number."""

    number: Decimal
    unit: str


def checked(number: Decimal, unit: str, zero: bool = False) -> Amount:
    """Return an amount that is positive, or may be `zero`, in a unit that we know."""
    if unit and unit not in UNIT_DECIMALS:
        raise BondworkError(f"{unit!r} is not a unit: use wei, gwei or ether, or a plain number")
    if number < 0 or (number == 0 and not zero):
        raise BondworkError("must not be negative" if zero else "must be more than zero")
    return Amount(number, unit)


class Scale(NamedTuple):
    """It says how amounts become the integers that are planned, and how those are shown."""

    unit: str
    """This is the largest unit that the user named, or `""`."""
    decimals: int
    """One of that unit is `10**decimals` of the integers."""

    @classmethod
    def choose(cls, amounts: Iterable[Amount], least_cost: Decimal) -> "Scale":
        """Choose wei if any amount names a unit, or else enough decimals to hide rounding."""
        distinct = set(amounts)
        if units := {amount.unit for amount in distinct} - {""}:
            unit = max(units, key=UNIT_DECIMALS.__getitem__)
            return cls("ether" if unit == "eth" else unit, UNIT_DECIMALS[unit])
        written = max(_decimals(amount.number) for amount in distinct)
        wanted = _DIGITS - 1 - least_cost.adjusted()
        room = _MOST_DECIMALS - 1 - max(amount.number for amount in distinct).adjusted()
        return cls("", min(max(written, min(wanted, room)), _MOST_DECIMALS))

    def count(self, amount: Amount) -> int:
        """Return the amount as an integer, exactly."""
        shift = UNIT_DECIMALS[amount.unit or "wei"] if self.unit else self.decimals
        scaled = amount.number.scaleb(shift, _EXACT)
        if scaled > MAX_AMOUNT:
            raise BondworkError(f"is more than the limit of {self.show(MAX_AMOUNT)}")
        if scaled == (whole := int(scaled)):
            return whole
        if not self.unit:
            raise BondworkError(f"has more decimals than the limit of {_MOST_DECIMALS}")
        advice = "" if amount.unit else ": other amounts name a unit, so name one here too"
        raise BondworkError(f"is not a whole number of wei{advice}")

    def value(self, count: int) -> Decimal:
        """Give it to programs, in wei or in the user's own unit."""
        return Decimal(format_amount(count, 0 if self.unit else self.decimals))

    def show(self, count: int) -> str:
        """Show it to people, with every digit and the unit."""
        return f"{format_amount(count, self.decimals)} {self.unit}".rstrip()


def _decimals(number: Decimal) -> int:
    return max(-int(number.normalize(_EXACT).as_tuple().exponent), 0)
