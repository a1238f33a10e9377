"""These texts tell a person of a job's price before it starts, and of its progress."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from bondwork._base.text import counted
from bondwork._client.planning.plan import Group, Plan, Wishes, plan_job
from bondwork._client.planning.quote import Quote, Refusal
from bondwork._client.store.attempt import FINISHED, State
from bondwork._work.reference import show_fuel

_LARGE_JOB = 500
_USUAL_BUNDLE = 10_000


def price(plan: Plan, show: Callable[[int], str], is_fuel_measured: bool) -> str:
    inputs = sum(part.tasks * (part.outline.items or 1) for part in plan.parts)
    text = counted(inputs, "task")
    if plan.bundles:
        text += f" in {counted(plan.bundles, 'bundle')}"
        if plain := plan.tasks - plan.bundles:
            text += f" and {plain:,} alone"
    metered = [part for part in plan.parts if part.is_metered]
    if any(part.group.use is None for part in metered):
        text += f", for about {show(plan.expected)} and the price of the fuel that they use"
    elif metered:
        text += f", for about {show(plan.expected)} if they use as much fuel as their trials"
    else:
        text += f", for about {show(plan.expected)} (at most {show(plan.most)})"
        if is_fuel_measured and plan.parts:
            limit = max(own.work.limits.fuel for part in plan.parts for own in part.bids)
            text += f", each limited to {show_fuel(limit, '{:,} fuel')}"
            text += "; a task that needs more is bought again, on top of that"
    if plan.sample:
        text += f"; {show(plan.sample_price)} of that is for {counted(plan.sample, 'challenge')}"
    return text


def saving(
    plan: Plan, groups: Sequence[Group], quotes: Sequence[Quote], show: Callable[[int], str]
) -> str | None:
    """Say what bundles would save a large job that has none."""
    if plan.bundles or plan.tasks < _LARGE_JOB:
        return None
    try:
        other = plan_job([replace(g, budget=None) for g in groups], quotes, Wishes(_USUAL_BUNDLE))
    except Refusal:
        return None
    if other.price >= plan.expected:
        return None
    saved = show(plan.expected - other.price)
    return (
        f"--bundle {_USUAL_BUNDLE} would save about {saved},"
        f" and the gas of {counted(plan.tasks - other.tasks, 'task')}"
    )


def finished(counts: Counter[State]) -> int:
    return sum(counts[state] for state in FINISHED)


def progress(counts: Counter[State]) -> str:
    total = counts.total()
    submitted = total - counts[State.WAITING] - counts[State.DRAFTED]
    return f"{submitted} of {total} tasks submitted, {finished(counts)} settled"
