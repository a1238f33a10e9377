"""This module chooses between plain tasks and bundles, and how large a sample to buy.

With no tolerance given, it buys the best bound, down to 5%, at which the job costs no more than it
would as plain tasks whose fuel limit is just what they use.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice, pairwise

from bondwork._base.errors import BondworkError
from bondwork._client.planning.forecast import bound_of
from bondwork._client.planning.plan import Group, Plan, Wishes, plan_job
from bondwork._client.planning.quote import Quote, Refusal
from bondwork._config.client import BUNDLE_TOLERANCE
from bondwork._protocol import bundles

_FIRST_BUNDLE, _GROWTH = 8, 8
_LEAST_SHARE = 32
"""A further server is worth a bundle of its own if it gets so many items."""


def plan_as_wished(groups: Sequence[Group], quotes: Sequence[Quote], wishes: Wishes) -> Plan:
    return (choose_plan if wishes.is_auto else plan_job)(groups, quotes, wishes)


def choose_plan(
    groups: Sequence[Group], quotes: Sequence[Quote], wishes: Wishes, start_small: bool = False
) -> Plan:
    """With `start_small`, the first bundles are small, so that their results come early."""
    if wishes.total_budget is not None:
        raise BondworkError("a total budget needs a number for `bundle`, or plain tasks")
    as_plain = wishes._replace(bundle=None)
    pieces = [piece for group in groups for piece in _cut(group, len(quotes), start_small)]
    count, tolerance = sum(len(piece.sizes) for piece in pieces), wishes.tolerance
    bundled = cache(lambda sample: _bundled(pieces, quotes, wishes, sample / count))
    if not count or not (least := bundled(1)):
        return plan_job(groups, quotes, as_plain)

    def is_enough(sample: int) -> bool:
        plan = bundled(sample)
        bound = bound_of(plan) if plan else 0.0
        return bound is not None and bound < (tolerance or BUNDLE_TOLERANCE)

    most = min(count, bundles.sample_size(tolerance or BUNDLE_TOLERANCE))
    samples = range(1, bisect_left(range(1, most), True, key=is_enough) + 2)
    try:
        plain = plan_job(groups, quotes, as_plain)
    except Refusal:
        if plan := bundled(samples[-1]):
            return plan
        raise
    if tolerance:
        return _cheaper(bundled(samples[-1]), plain)

    def best_within(ceiling: int) -> Plan | None:
        too_dear = bisect_left(samples, True, key=lambda k: _price(bundled(k)) > ceiling)
        return bundled(samples[too_dear - 1]) if too_dear else None

    if plan := best_within(plan_job(list(map(_exact, groups)), quotes, as_plain).expected):
        return plan
    # At a fixed price a bundle pays for its limits too, so it is compared with tasks that do.
    is_fixed = not any(part.is_metered for part in least.parts)
    return (is_fixed and best_within(plain.expected)) or _cheaper(least, plain)


def _bundled(
    pieces: Sequence[Group], quotes: Sequence[Quote], wishes: Wishes, share: float
) -> Plan | None:
    """Plan bundles in which `share` of the items is audited, or give None if there can be none."""
    most_items = wishes.bundle or bundles.MAX_ITEMS
    try:
        return plan_job(pieces, quotes, wishes._replace(bundle=most_items, audited=share))
    except Refusal:
        return None


def _cut(group: Group, servers: int, start_small: bool) -> Iterator[Group]:
    count, ends, size = len(group.sizes), [0], _FIRST_BUNDLE
    while start_small and size * _GROWTH <= count - ends[-1]:
        ends.append(ends[-1] + size)
        size *= _GROWTH
    left = count - ends[-1]
    shares = max(min(servers, left // _LEAST_SHARE), 1)
    ends += [count - left * share // shares for share in reversed(range(shares))]
    return (_slice(group, start, end) for start, end in pairwise(ends) if start < end)


def _slice(group: Group, start: int, end: int) -> Group:
    return replace(
        group,
        sizes=group.sizes[start:end],
        read=lambda: islice(group.read(), start, end),
        outputs=group.outputs and group.outputs[start:end],
        labels=group.labels and group.labels[start:end],
    )


def _exact(group: Group) -> Group:
    return replace(group, limits=replace(group.limits, fuel=group.fuel_each), use=None)


def _price(plan: Plan | None) -> float:
    return plan.price if plan else math.inf


def _cheaper(bundled: Plan | None, plain: Plan) -> Plan:
    return bundled if bundled and bundled.price <= plain.price else plain
