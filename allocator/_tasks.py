"""What a releasing policy is given, and what it answers. All money is whole units."""

from collections.abc import Hashable
from typing import NamedTuple


class Task(NamedTuple):
    """A task that waits to be released. Tasks with equal `client` may share a release."""

    id: Hashable
    client: Hashable
    cost: int
    audit_cost: int
    budget: int
    max_lot: int = 1


class Lot(NamedTuple):
    """Tasks under one deposit and one draw, with the wage of each."""

    tasks: tuple[Task, ...]
    wages: tuple[int, ...]
    deposit: int


Release = tuple[Lot, ...]
"""Lots of one client that the escrow accepts in one transaction."""
