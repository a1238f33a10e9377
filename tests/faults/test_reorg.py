"""A reorg removes a submit or a release: all recover, and no secret goes out too early."""

import pytest

from bondwork._protocol.events import AuditOpened, Released, Submitted
from bondwork._protocol.messages import INPUTS, OUTPUTS
from tests.support.processes import until
from tests.support.proxy import asking, estimating, sending
from tests.support.world import AUDITED, FEE, PAID, WAGE, results

DEPTH = 3


@pytest.fixture
def world(world):
    world.settings |= {"confirmations": DEPTH, "replace_after": 0.5}
    world.mine(DEPTH)
    world.open()
    return world


def finish(world, client):
    world.mine_until(lambda: not client.is_running)
    return results(client)


def has_leaked(world):
    """Whether any request to the node, of whatever kind, has held a secret."""
    secrets = [secret for (secret,) in world.query("client", "SELECT secret FROM tasks")]
    assert secrets and all(secrets)
    bodies = [request.body for request in list(world.rpc["client"].requests)]
    return any(secret.hex().encode() in body for secret in secrets for body in bodies)


def release(world):
    """Bring a job to its release, in the latest block. Returns the client, and a reorg of it."""
    trap = world.rpc["server"].trap(sending("release"))
    client = world.submit()
    world.wait_for(Submitted)
    world.mine(DEPTH)
    trap.wait()
    reorg = world.snapshot()
    trap.let_through()
    world.wait_for(Released)
    return client, reorg


def let_all_act(world):
    for role in ("server", "client"):
        world.rpc[role].let_turns_pass()


def test_a_shallow_reorg_removes_a_submit(world):
    reorg, client = world.snapshot(), world.submit()
    world.wait_for(Submitted)
    world.mine(DEPTH - 1)
    let_all_act(world)
    until(lambda: "the chain makes no blocks" in client.err)
    assert not any(map(asking(INPUTS), world.http["server"].requests))
    reorg(DEPTH + 1)

    assert finish(world, client) == [(b"HELLO", "paid")]
    assert len({sent.nonce for sent in world.rpc["client"].sent("submit")}) == 1
    assert "reorg" not in client.err
    world.check(PAID, wages=WAGE)


def test_a_deep_reorg_removes_a_submit(world):
    computed = world.rpc["server"].trap(estimating("release"))
    reorg, client = world.snapshot(), world.submit()
    world.wait_for(Submitted)
    world.mine(DEPTH)
    computed.wait()
    reorg(DEPTH + 2)
    computed.cut()

    assert finish(world, client) == [(b"HELLO", "paid")]
    assert "a reorg undid confirmed blocks" in client.err
    world.check(PAID, wages=WAGE)


def test_a_shallow_reorg_removes_a_release(world):
    client, reorg = release(world)
    world.mine(DEPTH - 1)
    let_all_act(world)
    assert not has_leaked(world)
    assert not any(map(asking(OUTPUTS), world.http["server"].requests))

    # The same release comes back in a later block, and its count starts again.
    again = world.rpc["server"].trap(sending("release"))
    reorg(DEPTH + 1)
    again.wait()
    world.automine(False)  # Or a raised fee that crosses its block could bring one block more.
    again.let_through()
    until(world.pool)
    world.mine()
    world.wait_for(Released)
    world.mine(DEPTH - 1)
    let_all_act(world)
    assert not has_leaked(world)
    world.mine()
    until(lambda: has_leaked(world))

    assert finish(world, client) == [(b"HELLO", "paid")]
    world.check(PAID, wages=WAGE)


@pytest.mark.parametrize("leak", [estimating, pytest.param(sending, marks=pytest.mark.deep)])
def test_a_lot_whose_secret_leaked_before_a_deep_reorg_is_challenged(world, leak):
    revealing = world.rpc["client"].trap(leak("reveal"), after=True)
    client, reorg = release(world)
    first = world.wait_for(Released)
    world.mine(DEPTH)
    revealing.wait()
    world.rpc["server"].let_turns_pass(2)
    client.kill()  # What it has disclosed must outlive it.
    reorg(DEPTH + 3)
    second = world.mine_until(lambda: world.events(Released))[0]
    assert second.id != first.id

    assert finish(world, world.submit()) == [(b"HELLO", "matched")]
    assert not world.wait_for(AuditOpened).audit.drawn
    # A reveal that was signed for the first release still has its nonce to use.
    world.check({**AUDITED, "reveal failed": int(leak is sending)}, wages=WAGE, fees=FEE)


def test_a_job_keeps_its_depth_under_a_process_that_asks_for_less(world):
    client, _ = release(world)
    client.kill()
    world.commands[1].kill()
    world.server(confirmations=0)
    hasty = world.run("client", "submit", "--resume", "--json", confirmations=0)
    world.mine(DEPTH - 1)
    until(lambda: world.query("client", "SELECT 1 FROM tasks WHERE output NOT NULL"))
    let_all_act(world)
    assert not has_leaked(world)
    world.mine()

    assert results(hasty) == [(b"HELLO", "paid")]
    world.check(PAID, wages=WAGE)


def test_a_nonce_that_a_deep_reorg_freed_holds_up_no_later_one(world):
    reorg = world.snapshot()
    world.run("client", "fund", 5).wait()
    trap = world.rpc["client"].trap(sending("fund"))
    fund = world.run("client", "fund", 777)
    trap.wait()
    reorg(2)
    trap.let_through()
    fund.wait()
    world.check({"nothing": 1, "fund": 1}, funded=777)
