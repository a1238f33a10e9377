"""Water-filling: the closed form behind every split of a budget or a fund."""

import numpy as np

from allocator._model import Floats, Indices, totals

TRACE = 1e-30
"""A part too small to show in any sum. It stands for zero where a group must keep some weight, or
an amount that is lost in the last digit of the bases would have nowhere to go."""


def fill(base: Floats, width: Floats, group: Indices, amount: Floats) -> Floats:
    """Pour `amount[g]` over group `g`, and return what each member gets.

    Each member ends at `max(base, t·width)`, with one level `t` for its group.
    """
    # The level at which the wet members would hold the amount is never too low, so a member above
    # it is dry for good. Dropping those until none is left gives the exact level with no sort.
    level = np.zeros(len(amount))
    wet_base, wet_width, wet_group = base, width, group
    while True:
        widths = totals(wet_group, wet_width, len(amount))
        held = totals(wet_group, wet_base, len(amount))
        np.divide(held + amount, widths, out=level, where=widths > 0)
        (wet,) = (wet_base <= level[wet_group] * wet_width).nonzero()
        if len(wet) == len(wet_group):
            filled = level[group] * width
            return rescale(np.maximum(filled - base, filled * TRACE), group, amount)
        wet_base, wet_width, wet_group = wet_base[wet], wet_width[wet], wet_group[wet]


def fill_all(base: Floats, width: Floats, amount: float) -> Floats:
    """`fill` with one level for all."""
    return fill(base, width, np.zeros(len(base), np.intp), np.array([amount]))


def rescale(parts: Floats, group: Indices, amount: Floats) -> Floats:
    """Take the rounding error out of `parts`, so that group `g` sums to `amount[g]`."""
    sums = totals(group, parts, len(amount))
    return parts * (amount / np.where(sums > 0, sums, 1))[group]
