"""The escrow's limits and integer arithmetic live in `allocator`, whose plans obey them."""

from allocator._limits import (
    CERTAIN,
    MAX_AMOUNT,
    MAX_TASKS,
    MAX_WINDOW,
    chance_up,
    expected_fee_up,
    least_budget,
)

MAX_ITEMS = 65_536
