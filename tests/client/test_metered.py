"""Metered bundles from end to end, as a client sees them."""

import pytest

from tests.support.cheating_market import is_right, new_stage

INPUTS = [f"0 {n}" for n in range(500)]


@pytest.fixture
def stage(anvil):
    with new_stage(anvil) as stage:
        yield stage


def test_each_item_pays_for_the_fuel_that_it_used(stage):
    with stage.executor(stage.server(), bundle=200) as executor:
        found = list(executor.map("primes-v1", INPUTS))
    assert all(is_right(text, result.output) for text, result in zip(INPUTS, found, strict=True))
    receipts, summary = [result.receipt for result in found], executor.summary()
    assert sum(r.wage + r.audit_fee for r in receipts) == summary.spent == -stage.client_gain()
    assert sum(r.fuel for r in receipts) == summary.fuel and summary.bound < 0.05
