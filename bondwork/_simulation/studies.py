"""Each of the paper's four studies varies one thing, and leaves the rest at its defaults."""

from dataclasses import asdict
from typing import NamedTuple

from allocator import Parallel, Shared
from bondwork._base.limits import MAX_TASKS
from bondwork._base.policies import Policy, make_policy
from bondwork._simulation.simulator import Summary, Terms, Workload, simulate

CLIENTS = (1, 5)
ALPHAS = (0.0, 0.3, 0.6, 1.0)

# Only `shared` forms lots: the paper's two policies ignore `max_lot`.
_DEFAULTS = Terms(max_lot=MAX_TASKS)


class Study(NamedTuple):
    """`varies` is a field of `Terms`, or `beta`."""

    name: str
    varies: str
    values: tuple[float, ...]


class Curve(NamedTuple):
    """A curve is one policy's summary at each of a study's values. `alpha` is set if it varies."""

    policy: str
    clients: int
    alpha: float | None
    summaries: list[Summary]


STUDIES = (
    Study("alpha-beta", "beta", tuple(tenths / 10 for tenths in range(1, 11))),
    Study("confirm-time", "confirm_time", (0.25, 0.5, 1, 2, 4, 8, 16)),
    Study("budget", "budget_ratio", (2, 2.5, 3, 3.5, 4)),
    Study("fund", "fund", tuple(_DEFAULTS.fund * 2**power for power in range(6))),
)


def run_study(study: Study, groups: int, seed: int) -> list[Curve]:
    """Return every curve of one study. All points see the same tasks and the same luck."""

    def run(policy: Policy, clients: int = 1, terms: Terms = _DEFAULTS) -> Summary:
        return simulate(policy, Workload(clients=clients), terms, groups, seed)

    if study.varies == "beta":
        parallel = [
            Curve("parallel", 1, alpha, [run(Parallel(alpha, beta)) for beta in study.values])
            for alpha in ALPHAS
        ]
        return [*parallel, Curve("shared", 1, None, [run(Shared())] * len(study.values))]
    points = [Terms(**{**asdict(_DEFAULTS), study.varies: value}) for value in study.values]
    return [
        Curve(name, clients, None, [run(make_policy(name), clients, terms) for terms in points])
        for name in ("sequential", "parallel", "shared")
        for clients in CLIENTS
    ]
