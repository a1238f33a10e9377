"""Each of the four timeouts, claimed on a chain that is idle and whose last block is old."""

import time
from datetime import UTC, datetime

import pytest

from bondwork._protocol import structs
from bondwork._protocol.events import AuditClosed, AuditOpened, Released
from tests.support.proxy import estimating, sending
from tests.support.world import (
    BUDGET,
    COST,
    FEE,
    FUND,
    HOUR,
    PAID,
    WAGE,
    new_world,
    results,
)


def check_after_nudges(world, steps, **money):
    """An empty transaction can come a moment early, since timestamps are whole seconds."""
    nudges = world.steps()["nothing"]
    assert nudges <= 4
    world.check({**steps, "nothing": nudges}, **money)


def test_the_server_never_releases(world):
    _, server = world.open()
    client, _ = world.submit_up_to("server", estimating("release"))
    server.kill()
    world.idle(HOUR - 300)
    world.rpc["client"].let_turns_pass(25)
    assert world.steps() == {"submit": 1}
    world.idle(600)

    assert results(client, 1) == [(None, "refunded")]
    world.check({"submit": 1, "nothing": 1, "refund": 1})


def test_the_client_never_reveals(world):
    world.open()
    client, _ = world.submit_up_to("client", estimating("reveal"))
    client.kill()
    world.idle(HOUR + 1)
    world.wait_for(AuditClosed)

    assert results(world.submit()) == [(b"HELLO", "matched")]
    steps = {"submit": 1, "release": 1, "nothing": 1, "expireRelease": 1, "verdict": 1}
    world.check(steps, wages=WAGE, fees=FEE)


def test_the_auditor_is_silent_on_a_drawn_audit(tmp_path):
    # With a deposit of 1 against this cost, the draw is all but certain.
    with new_world(tmp_path, server_fund=1) as world:
        auditor = world.auditor(base_price=1)
        server = world.server(base_price=10**15)
        client, revealing = world.submit_up_to("client", sending("reveal"))
        auditor.kill()
        server.kill()
        revealing.let_through()
        assert world.wait_for(AuditOpened).audit.drawn
        world.idle(HOUR + 1)

        assert results(client, 1) == [(None, "void")]
        world.check({**PAID, "nothing": 1, "expireAudit": 1})


@pytest.mark.parametrize("kind", [pytest.param("anvil", marks=pytest.mark.deep), "ganache"])
@pytest.mark.slow
def test_client_and_auditor_are_both_silent_as_real_time_passes(tmp_path, kind):
    with new_world(tmp_path, kind) as world:
        auditor, _ = world.auditor(), world.server(min_window=1)
        client, releasing = world.submit_up_to(
            "server", estimating("release"), reveal_window=1, audit_window=1
        )
        client.kill()
        auditor.kill()
        releasing.let_through()
        world.wait_for(AuditClosed)

        # The server was paid, so the client comes back for the output that it never fetched.
        assert results(world.submit()) == [(b"HELLO", "lapsed")]
        steps = {"submit": 1, "release": 1, "expireRelease": 1, "expireAudit": 1}
        check_after_nudges(world, steps, wages=WAGE)


def test_a_batch_that_missed_its_deadline_unsent_is_made_anew(world):
    world.open()
    client, _ = world.submit_up_to("client", estimating("submit"))
    client.kill()
    (old,) = world.query("client", "SELECT secret FROM tasks")
    # The client set the deadline by its own clock, which may be a little ahead of the node's.
    world.idle(HOUR + 60)

    assert results(world.submit()) == [(b"HELLO", "paid")]
    assert world.query("client", "SELECT secret FROM tasks") != [old]
    world.check({**PAID, "nothing": 1}, wages=WAGE)


def leave_three_tasks(world):
    """One unreleased, one unrevealed and one challenged, with nothing in any party's state."""
    client, server = world.wallets["client"], world.wallets["server"]
    parties, escrow = structs.Parties(*world.address.values()), world.escrow
    secrets = [bytes([n]) * 32 for n in (1, 2, 3)]
    seals = [structs.seal(escrow.domain, client.address, secret) for secret in secrets]
    tasks = [structs.Task(bytes(32), seal, COST, FEE, BUDGET) for seal in seals]
    terms = structs.Terms(world.node.block().timestamp + HOUR, HOUR, HOUR, 1)
    client.transact(escrow.call("submit", *parties[1:], terms, tasks))
    for index in (0, 1):
        chosen, result = structs.select(terms, tasks, [index]), structs.Result(bytes(32), WAGE, 0)
        arguments = ([chosen], [result], [FUND // 2], bytes(32))
        server.transact(escrow.call("release", parties.client, parties.auditor, *arguments))
    client.transact(
        escrow.call("reveal", parties, world.wait_for(Released).release, secrets[:1], 1)
    )


@pytest.mark.parametrize("kind", ["anvil", "ganache"])
def test_recover(tmp_path, kind):
    # The tasks date from two hours ago, and no block has come since.
    then = int(time.time()) - 2 * HOUR
    flags = {
        "anvil": ["--timestamp", str(then)],
        "ganache": ["--chain.time", datetime.fromtimestamp(then, UTC).isoformat()],
    }
    with new_world(tmp_path, kind, flags[kind]) as world:
        leave_three_tasks(world)
        world.idle(2 * HOUR)
        assert world.node.block().timestamp < time.time() - HOUR

        report = world.run("client", "recover", "--json").json()
        assert report["recovered"] == (BUDGET + FEE) + (BUDGET - WAGE) + FEE
        assert report["next_deadline"] == world.wait_for(AuditOpened, 2).verdict_by
        assert world.run("client", "recover", "--json").json()["recovered"] == 0

        world.idle(HOUR + 1)
        world.node.request("evm_mine")
        report = world.run("server", "recover", "--json").json()
        assert (report["recovered"], report["next_deadline"]) == (FUND // 2 + WAGE, None)
        steps = {"submit": 1, "release": 2, "reveal": 1, "nothing": 1}
        world.check({**steps, "refund": 1, "expireRelease": 1, "expireAudit": 2}, wages=2 * WAGE)


def test_recover_without_money_for_gas_says_so_at_once(world):
    leave_three_tasks(world)
    world.idle(HOUR + 1)
    world.node.request("anvil_setBalance", world.address["client"], "0x1")
    assert "too little for" in world.run("client", "recover").wait(1).err
