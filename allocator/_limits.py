"""The escrow's integer arithmetic and limits, which every exact plan must satisfy."""

MAX_TASKS = 128
"""The most tasks in one batch, and in one release."""

MAX_AMOUNT = 2**96 - 1
"""The most that the escrow takes as one cost, budget, wage or deposit."""

MAX_WINDOW = 2**32 - 1
"""The most seconds that the escrow takes as a reveal or audit window."""

CERTAIN = 2**128
"""A probability of one, in the escrow's fixed point."""


def chance_up(cost: int, wage: int, deposit: int) -> int:
    """The audit probability `c / (w + D)` out of `CERTAIN`, rounded up."""
    return -(-cost * CERTAIN // (wage + deposit))


def expected_fee_up(cost: int, audit_cost: int, wage: int, deposit: int) -> int:
    """The expected audit cost `p·ĉ`, rounded up."""
    return -(-cost * audit_cost // (wage + deposit))


def least_budget(cost: int, audit_cost: int) -> int:
    """The floor `c + cĉ/(c + ĉ)` on a task's budget, rounded up."""
    return cost + expected_fee_up(cost, audit_cost, cost, audit_cost)
