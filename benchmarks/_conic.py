"""The static problem stated for a general conic solver, to check and to time the allocator."""

from typing import Any

import cvxpy
import numpy as np
from scipy.sparse import csr_array  # type: ignore[import-untyped]

from allocator._model import Floats, Indices

# CVXPY annotates only some of its functions.
cp: Any = cvxpy


def solve(
    cost: Floats,
    audit_cost: Floats,
    client: Indices,
    budgets: Floats,
    fund: float | None,
    lot: Indices | None = None,
) -> float:
    """The least `Σf` on these lots, by Clarabel; with no `fund`, the least fund that they need.

    It is infinite if there is no plan. With no `lot`, each task is alone.
    """
    tasks = np.arange(len(cost))
    root = np.sqrt(cost * audit_cost)
    lots = tasks if lot is None else lot
    largest = np.zeros(lots.max() + 1)
    np.maximum.at(largest, lots, audit_cost)

    # Every variable is in units of its own task or lot, or small tasks would vanish in the
    # solver's tolerance.
    fee, budget, deposit = (cp.Variable(size) for size in (len(cost), len(cost), len(largest)))
    wage_and_deposit = budget - fee + cp.multiply(largest[lots] / root, deposit[lots])
    rules = [
        # f·(w + D) ≥ cĉ, as a rotated cone.
        cp.SOC(fee + wage_and_deposit, cp.vstack([fee - wage_and_deposit, np.full(len(cost), 2)])),
        budget >= (cost + cost * audit_cost / (cost + audit_cost)) / root,
        deposit >= 1,
        csr_array((root / budgets[client], (client, tasks))) @ budget == 1,
    ]
    if lot is not None:
        rules.append(csr_array((root / audit_cost, (lot, tasks))) @ fee <= 1)
    if fund is None:
        weights, variable = largest, deposit
    else:
        weights, variable = root, fee
        rules.append(largest / fund @ deposit == 1)
    problem = cp.Problem(cp.Minimize(weights / weights.mean() @ variable), rules)
    return float(problem.solve(solver=cp.CLARABEL) * weights.mean())
