"""A meter holds the prices and the ceilings that a metered bundle's hash covers."""

from dataclasses import dataclass
from typing import NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._base.limits import MAX_AMOUNT
from bondwork._work.spec import MIB

FUEL_UNIT = 10**6

_VERSION = b"\1"
_NUMBERS, _NUMBER_BYTES = 11, 16


class Prices(NamedTuple):
    """`fuel` is the price of a million units, `item` that of a run, and `data` that of a MiB."""

    base: int
    fuel: int
    item: int = 0
    data: int = 0

    def total(self, runs: int, fuel: int, size: int, divisor: int = 1) -> int:
        """Return the price of a task. An average gives `runs` and `fuel` over a `divisor`."""
        running = divide_up(runs * self.item * FUEL_UNIT + fuel * self.fuel, divisor * FUEL_UNIT)
        return max(1, self.base + running + divide_up(size * self.data, MIB))


@dataclass(frozen=True)
class Meter:
    """The ceilings bound all the fuel, all the outputs' bytes, and the dearest sample's fuel."""

    server: Prices
    auditor: Prices
    most_fuel: int
    most_size: int
    most_sample_fuel: int

    def __post_init__(self) -> None:
        if not all(0 <= number <= MAX_AMOUNT for number in self._numbers()):
            raise BondworkError(f"a meter's prices and ceilings must be from 0 to {MAX_AMOUNT:,}")

    def encode(self) -> bytes:
        return _VERSION + b"".join(number.to_bytes(_NUMBER_BYTES) for number in self._numbers())

    @classmethod
    def decode(cls, data: bytes) -> "Meter":
        if data[:1] != _VERSION or len(data) != 1 + _NUMBERS * _NUMBER_BYTES:
            raise BondworkError("this is not a meter of version 1")
        starts = range(1, len(data), _NUMBER_BYTES)
        numbers = [int.from_bytes(data[start : start + _NUMBER_BYTES]) for start in starts]
        return cls(Prices(*numbers[:4]), Prices(*numbers[4:8]), *numbers[8:])

    def _numbers(self) -> tuple[int, ...]:
        return *self.server, *self.auditor, self.most_fuel, self.most_size, self.most_sample_fuel


def divide_up(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)
