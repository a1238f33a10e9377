"""A forecast says what a plan would cost, how sure it would make the client, and how soon."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from bondwork._base.text import counted
from bondwork._client.planning import assurance
from bondwork._client.planning.plan import Part, Plan
from bondwork._client.planning.quote import Quote
from bondwork._protocol.bundles import CONFIDENCE
from bondwork._work.reference import FUEL_PER_SECOND

_SETTLING_SECONDS = 3.0
_TASK_SECONDS, _ITEM_SECONDS = 0.02, 0.002


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """Money is in the asset's smallest unit, and leaves out gas."""

    tasks: int
    price: int
    """The job would cost about this, if the inputs that were tried are typical."""
    reserve: int
    """The balance and `max_spend` must have room for this before it starts."""
    bound: float | None
    """With 99% confidence, at most this share of outputs would be wrong. None means no bound."""
    seconds: float
    """It would take roughly so long with one worker at each server, on a local chain."""
    caveat: str = ""
    """This says why the price and the time may be far off, if there is a reason to think so."""
    _show: Callable[[int], str] = field(default=str, repr=False, compare=False)

    def __str__(self) -> str:
        assured = "The audits would support no bound on how many outputs are wrong"
        if self.bound is not None:
            share = f"{math.ceil(round(1000 * self.bound, 6)) / 10:g}%"
            assured = f"With {CONFIDENCE:.0%} confidence, at most {share} of outputs would be wrong"
        return (
            f"{counted(self.tasks, 'task')} would cost about {self._show(self.price)},"
            f" and take roughly {rough_time(self.seconds)}. {assured}. {self.caveat}"
        ).rstrip()


def forecast(
    plans: Sequence[Plan], quotes: Sequence[Quote], show: Callable[[int], str]
) -> Forecast:
    parts = [part for plan in plans for part in plan.parts]
    serving = auditing = 0.0
    for part in parts:
        each = part.group.fuel_each / FUEL_PER_SECOND + _ITEM_SECONDS
        serving += part.tasks * (_TASK_SECONDS + (part.outline.items or 1) * each)
        auditing += part.outline.sample * each
    return Forecast(
        tasks=sum(map(_inputs, plans)),
        price=sum(plan.price for plan in plans),
        reserve=sum(plan.most for plan in plans),
        bound=bound_of(*plans),
        seconds=bool(parts) * (_SETTLING_SECONDS + serving / len(quotes) + auditing),
        caveat=_caveat(parts),
        _show=show,
    )


def bound_of(*plans: Plan) -> float | None:
    """Give the share of outputs that may be wrong if the samples show none to be."""
    pools = []
    for plan in plans:
        plain = plan.tasks - plan.bundles
        pools.append((plain, plain if plan.challenge == 1 else plan.sample))
        pools += [(p.outline.items, p.outline.sample) for p in plan.parts if p.outline.items]
    if not any(sample for _, sample in pools):
        return None
    unchecked = sum(count - sample for count, sample in pools)
    wrong = assurance.most_wrong(assurance.risks(count, sample) for count, sample in pools)
    return min(unchecked if wrong is None else wrong, unchecked) / sum(map(_inputs, plans))


def rough_time(seconds: float) -> str:
    for unit, size in ("h", 3600), ("min", 60):
        if seconds >= 2 * size:
            return f"{math.ceil(seconds / size):,} {unit}"
    return f"{math.ceil(seconds)} s"


def _caveat(parts: Sequence[Part]) -> str:
    if any(part.group.use and part.group.use.is_cut_short for part in parts):
        return "A trial was stopped before its end, so the price and the time may be much higher."
    if any(part.untried_fuel_price for part in parts):
        return "That is if each task uses its whole fuel limit: you pay for what it uses."
    return ""


def _inputs(plan: Plan) -> int:
    return sum(part.tasks * (part.outline.items or 1) for part in plan.parts)
