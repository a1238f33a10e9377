"""Whether a count fits a probability. The runs are seeded, but the bound does not need that."""

from math import comb

FALSE_ALARM = 1e-8
"""For each count. The tests make fewer than a hundred of these checks."""


def fits(hits, trials, probability):
    """An exact two-sided binomial test."""
    p = float(probability)
    weights = [comb(trials, k) * p**k * (1 - p) ** (trials - k) for k in range(trials + 1)]
    return min(sum(weights[: hits + 1]), sum(weights[hits:])) > FALSE_ALARM / 2
