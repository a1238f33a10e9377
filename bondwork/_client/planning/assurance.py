"""Audits that found nothing give a bound on the wrong outputs among those that nobody checked.

Suppose that a server knew each output's chance of an audit, and made up those least likely to be
checked. The bound is the most that it could make up and still get through one time in a hundred.
"""

import heapq
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, repeat

from bondwork._protocol.bundles import CONFIDENCE

_ENOUGH = -math.log(1 - CONFIDENCE)


def tolerated(count: int, tolerance: float) -> int:
    """Give the most outputs among `count` that are still under the share `tolerance`."""
    return max(math.ceil(round(tolerance * count, 9)) - 1, 0)


def sample_for(count: int, tolerance: float) -> int:
    """Find the smallest sample of `count` outputs that bounds the wrong ones below `tolerance`."""
    wrong, missed = tolerated(count, tolerance) + 1, 1.0
    for sample in range(1, count + 1):
        missed *= max(count - wrong - sample + 1, 0) / (count - sample + 1)
        if missed < (1 - CONFIDENCE) * (1 - 1e-9):
            return sample
    return count


def samples_for(counts: Sequence[int], tolerance: float) -> list[int]:
    """Spread over bundles of these sizes a sample that bounds the wrong outputs of them all."""
    total = sum(counts)

    def spread(sample: int) -> list[int]:
        return [-(-sample * count // total) for count in counts]

    for sample in range(sample_for(total, tolerance), total):
        wrong = most_wrong(map(risks, counts, spread(sample)))
        if wrong is not None and wrong <= tolerated(total, tolerance):
            return spread(sample)
    return list(counts)


def risks(count: int, sample: int, chances: Sequence[float] = ()) -> Iterator[float]:
    """Yield `-ln` of the chance that each further wrong output among `count` is missed too.

    A secret `sample` of them is audited, and besides each with its own one of the `chances`.
    """
    own = sorted(chances) if chances else repeat(0.0)
    for wrong, chance in zip(range(count), own, strict=False):
        missed = (1 - chance) * (1 - sample / (count - wrong))
        yield -math.log(missed) if missed > 0 else math.inf


def most_wrong(pools: Iterable[Iterator[float]]) -> int | None:
    """Count the outputs that may be wrong, or give None for all. Each pool comes from `risks`."""
    totals = enumerate(accumulate(heapq.merge(*pools)))
    return next((wrong for wrong, total in totals if total >= _ENOUGH), None)
