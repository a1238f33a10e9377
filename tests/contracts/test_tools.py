"""The checks on the contracts can themselves fail."""

import pytest

from benchmarks import gas
from bondwork._protocol.abi import ESCROW
from tests.contracts.bench import calldata
from tests.contracts.frequency import fits
from tools import mutants
from tools.branches import Recorder, instrument
from tools.mutations import find_mutants
from tools.solidity import compiler

pytestmark = pytest.mark.tooling

SAMPLE = {
    "Sample.sol": """
    pragma solidity 0.8.30;
    /// The compiler counts in bytes, and ĉ has two.
    contract Sample {
        function pay(uint256 a, uint256 b) external pure returns (uint256 sum) {
            if (a > 1 && b > 1) sum += a;
        }
    }
    """.encode()
}


@pytest.fixture(scope="module")
def solc():
    with compiler() as solc:
        yield solc


def test_the_shipped_escrow_is_small_enough_to_deploy():
    assert len(ESCROW.runtime) <= 24_576


def test_the_gas_check_notices_one_more_gas_a_missed_target_and_a_lost_case():
    snapshot = {gas.SHARED: 20_000, gas.RELEASE_LONE: 100, gas.RELEASE_ONE: 125, "exit": 9}
    assert list(gas.faults(snapshot | {"exit": 8}, snapshot)) == []
    (rise,) = gas.faults(snapshot | {"exit": 10}, snapshot)
    assert rise.startswith("exit: rose from 9 to 10")
    for case, figure in ((gas.SHARED, 21_001), (gas.RELEASE_ONE, 126), ("exit", 16_000_001)):
        accepted = snapshot | {case: figure}
        (miss,) = gas.faults(accepted, accepted)
        assert miss.startswith(case) and "over" in miss
    (lost,) = gas.faults(snapshot, snapshot | {"other": 1})
    assert lost.startswith("other")


def test_the_gas_check_notices_a_call_that_is_dearer_than_in_version_1():
    first = {"exit": 1000, gas.DEPLOYMENT: 1000}
    assert list(gas.rises({"exit": 1010, gas.DEPLOYMENT: 2000}, first)) == []
    (rise,) = gas.rises({"exit": 1011}, first)
    assert rise.startswith("exit: 1,011 is over 1%")


def test_coverage_names_the_branches_that_a_call_did_not_take(solc, chain):
    if not chain.is_anvil:
        pytest.skip("coverage is measured on Anvil")
    probed, branches = instrument(SAMPLE, solc.function_nodes(SAMPLE))
    sample = chain.send(chain.accounts[0], None, solc.bytecode(probed, ["Sample"])["Sample"])
    with (recorder := Recorder({})).recording():
        chain.call(sample.created, calldata("pay", ["uint256"] * 2, 2, 0))
    missed = {(b.place.text(SAMPLE), b.when) for b in recorder.missed(branches)}
    assert missed == {("a > 1 && b > 1", "true"), ("a > 1", "false"), ("b > 1", "true")}


def test_mutants_change_checks_and_payouts_and_compile(solc):
    found = {mutant.name: mutant for mutant in find_mutants(SAMPLE, solc.function_nodes(SAMPLE))}
    wanted = "a > 1 && b > 1 -> false", "b > 1 -> b >= 1", "sum += a -> sum = a", "sum += a; -> {}"
    for name in wanted:
        old, new = (text.encode() for text in name.split(" -> "))
        mutated = found[f"pay: {name}"].apply(SAMPLE)
        assert mutated["Sample.sol"] == SAMPLE["Sample.sol"].replace(old, new)
        assert solc.bytecode(mutated, ["Sample"])["Sample"]


def test_a_survivor_must_be_listed_and_a_listed_mutant_must_survive():
    fates = {"a": "survived", "b": "killed by test_x"}
    assert mutants.faults(fates, {"a"}) == []
    assert mutants.faults(fates, {"b"}) == [
        "survived: a",
        "listed as equivalent, but no survivor: b",
    ]


def test_a_count_far_from_its_mean_does_not_fit():
    assert [fits(hits, 400, 0.25) for hits in (50, 60, 100, 140, 155)] == [0, 1, 1, 1, 0]
