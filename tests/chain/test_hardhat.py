"""The walk-through's parties on a third node, under its usual rules and under Amsterdam's."""

import pytest

from tests.support.commands import ROOT
from tests.support.world import AUDITED, FEE, FUND, WAGE, new_world, results


@pytest.mark.slow
@pytest.mark.parametrize("amsterdam", [False, True])
def test_the_walk_through(tmp_path, amsterdam):
    flags = ["--network", "amsterdam"] if amsterdam else []
    with new_world(tmp_path, "hardhat", flags) as world:
        assert world.node.block().amsterdam == amsterdam
        world.open()
        program = ROOT / "examples/wordcount/wordcount.wasm"
        ((output, outcome),) = results(world.submit("two words\n", program=program, challenge=1))
        assert (output.split(), outcome) == ([b"1", b"2", b"10"], "matched")
        world.check(AUDITED, wages=WAGE, fees=FEE)
        assert world.run("client", "status", "--json").json()["free"] == FUND - WAGE - FEE
        for role in world.address:
            world.run(role, "withdraw").wait()
        assert world.node.coins(world.escrow.address) == 0
