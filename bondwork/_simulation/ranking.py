"""Say which differences between policies a simulation has shown, and which may be luck."""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

from bondwork._simulation.simulator import Estimate

_SAME = 1e-9
"""Sums of floats that differ by no more than this part are equal."""


class Ranking(NamedTuple):
    order: list[str]
    """The order is by measured value, the best first."""
    undecided: list[tuple[str, str]]
    """The intervals of these pairs overlap, or they have none."""

    @property
    def best(self) -> str | None:
        """Return the policy that is shown to beat all the others, if one is."""
        first = self.order[0]
        return None if any(first in pair for pair in self.undecided) else first


def rank(estimates: Mapping[str, Estimate], lowest_first: bool) -> Ranking:
    order = sorted(estimates, key=lambda name: estimates[name].value, reverse=not lowest_first)
    pairs = combinations(order, 2)
    return Ranking(order, [(a, b) for a, b in pairs if not _apart(estimates[a], estimates[b])])


def _apart(a: Estimate, b: Estimate) -> bool:
    if a.margin is None or b.margin is None:
        return False
    return abs(a.value - b.value) > a.margin + b.margin + _SAME * abs(a.value)
