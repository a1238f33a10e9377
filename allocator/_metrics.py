"""Many groups of simulated tasks, reduced to the paper's metrics with confidence intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from allocator._policies import Policy
from allocator._simulator import DELAY_PARTS, Group, Terms, run_group
from allocator._workload import Arrival, Workload

METRICS = ("mean_delay", "wage_per_budget", "wage_per_cost", "wage_per_time")

_FIRST_T_QUANTILES = (12.706, 4.303, 3.182, 2.776, 2.571)


class Estimate(NamedTuple):
    """A value, and half the width of its 95% confidence interval. One group gives no interval."""

    value: float
    margin: float | None


@dataclass(frozen=True)
class Summary:
    """What all groups come to. `metrics` has the keys `METRICS`, unless no task finished."""

    rejected: int
    finished: int = 0
    audited: int = 0
    lots: int = 0
    metrics: dict[str, Estimate] = field(default_factory=dict)
    delay_parts: dict[str, float] = field(default_factory=dict)
    p95_delay: float | None = None


def simulate(
    policy: Policy, source: Workload | Sequence[Arrival], terms: Terms, groups: int, seed: int
) -> Summary:
    """Run independent groups. A seed gives every policy the same tasks and the same luck."""
    played = []
    for number in range(groups):
        random = np.random.default_rng([seed, number])
        arrivals = source.draw(random) if isinstance(source, Workload) else source
        played.append(run_group(policy, arrivals, terms, random))
    return _pool(played)


def _pool(played: Sequence[Group]) -> Summary:
    parts = np.concatenate([group.delays for group in played])
    rejected = sum(group.rejected for group in played)
    if not len(parts):
        return Summary(rejected)
    wages = [group.wage for group in played]
    estimates = (
        _ratio([group.delays.sum() for group in played], [len(group.delays) for group in played]),
        _ratio(wages, [group.budget for group in played]),
        _ratio(wages, [group.cost for group in played]),
        _ratio(wages, [group.duration for group in played]),
    )
    return Summary(
        metrics=dict(zip(METRICS, estimates, strict=True)),
        delay_parts=dict(zip(DELAY_PARTS, parts.mean(axis=0).tolist(), strict=True)),
        p95_delay=float(np.percentile(parts.sum(axis=1), 95)),
        finished=len(parts),
        rejected=rejected,
        audited=sum(group.audited for group in played),
        lots=sum(group.lots for group in played),
    )


def _ratio(above: ArrayLike, below: ArrayLike) -> Estimate:
    """A ratio of sums. Tasks of one group delay each other, so the groups are the samples."""
    tops, bottoms = np.asarray(above, dtype=float), np.asarray(below, dtype=float)
    value = float(tops.sum() / bottoms.sum())
    if len(tops) < 2:
        return Estimate(value, None)
    error = np.std(tops - value * bottoms, ddof=1) / (np.sqrt(len(tops)) * bottoms.mean())
    return Estimate(value, _t_quantile(len(tops) - 1) * float(error))


def _t_quantile(freedom: int) -> float:
    """Student's 97.5% point, to 0.1%: a table, then its series in `1 / freedom`."""
    if freedom <= len(_FIRST_T_QUANTILES):
        return _FIRST_T_QUANTILES[freedom - 1]
    return 1.95996 + 2.37227 / freedom + 2.8225 / freedom**2 + 2.5558 / freedom**3
