"""kill -9 of each party at each step, then a restart: everything settles, once."""

from functools import partial

import pytest

from bondwork._protocol.events import Released
from bondwork._protocol.messages import INPUTS, OUTPUTS
from tests.support.processes import is_gone, until
from tests.support.proxy import asking, estimating, sending
from tests.support.tampering import corrupting
from tests.support.world import AUDITED, FEE, WAGE, new_world, results


def around(node, function):
    """Before the call is saved, before it reaches the node, and before the node's reply."""
    return [
        node.trap(estimating(function)),
        node.trap(sending(function)),
        node.trap(sending(function), after=True),
    ]


def kill_at(traps, process, restart):
    for trap in traps:
        trap.wait()
        process.kill()
        trap.cut()
        process = restart()
    return process


def kill_computing(gate, process, restart):
    worker = gate.worker()
    process.kill()
    until(lambda: is_gone(worker))
    gate.close()
    return restart()


def test_client(world):
    world.open()
    node, server, auditor = world.rpc["client"], world.http["server"], world.http["auditor"]
    # The auditor gets the input from the client alone, and only the auditor gives the output.
    theirs = asking(INPUTS, world.address["server"])
    auditor.fault = lambda request: None if theirs(request) else request.forward()
    server.fault = corrupting
    traps = [
        *around(node, "submit"),
        *(server.trap(asking(path), after) for path in (INPUTS, OUTPUTS) for after in (0, 1)),
        *around(node, "reveal"),
        auditor.trap(asking(INPUTS, world.address["client"])),
        auditor.trap(asking(OUTPUTS), after=True),
    ]
    client = kill_at(traps, world.submit(), world.submit)

    assert results(client) == [(b"HELLO", "matched")]
    world.check(AUDITED, wages=WAGE, fees=FEE)
    assert len({sent.nonce for sent in node.sent()}) == 2


def test_server(world, gate):
    _, server = world.open()
    accepted = world.http["server"].trap(asking(INPUTS), after=True)
    releasing = around(world.rpc["server"], "release")
    delivering = world.http["server"].trap(asking(OUTPUTS), after=True)
    # The auditor gets the input from the server alone.
    auditor, theirs = world.http["auditor"], asking(INPUTS, world.address["client"])
    auditor.fault = lambda request: None if theirs(request) else request.forward()
    handing_over = auditor.trap(asking(INPUTS, world.address["server"]))
    client = world.submit(gate.input, program="gate-v1", challenge=1)

    accepted.wait()
    server = kill_computing(gate, server, world.server)
    accepted.let_through()  # The client never sends the input again.
    server = kill_computing(gate, server, world.server)
    gate.open()
    kill_at([*releasing, delivering, handing_over], server, partial(world.server, wait=False))

    assert results(client) == [(b"through", "matched")]
    world.check(AUDITED, wages=WAGE, fees=FEE)
    assert len({sent.data for sent in world.rpc["server"].sent()}) == 1


def test_auditor(world, gate):
    auditor, _ = world.open()
    world.http["server"].fault = corrupting
    revealing = world.rpc["client"].trap(sending("reveal"))
    traps = [
        *around(world.rpc["auditor"], "verdict"),
        world.http["auditor"].trap(asking(OUTPUTS), after=True),
    ]
    gate.open()
    client = world.submit(gate.input, program="gate-v1")
    revealing.wait()
    gate.close()
    revealing.let_through()

    worker = gate.worker()
    # From here on it has only what it saved.
    world.http["auditor"].fault = lambda r: None if r.path == INPUTS else r.forward()
    auditor.kill()
    until(lambda: is_gone(worker))
    gate.open()
    restart = partial(world.auditor, wait=False)
    kill_at(traps, restart(), restart)

    assert results(client) == [(b"through", "matched")]
    world.check(AUDITED, wages=WAGE, fees=FEE)


def test_another_session_takes_over_from_the_one_that_leads(world):
    world.open()
    trap = world.rpc["client"].trap(sending("submit"), after=True)
    leader = world.submit("first")
    trap.wait()
    follower = world.submit("second")
    until(lambda: ": 1 task," in follower.err)
    leader.kill()

    assert results(follower) == [(b"SECOND", "paid")]
    assert results(world.run("client", "submit", "--resume", "--json")) == [(b"FIRST", "paid")]
    releases = len(world.events(Released))  # The server may put both in one.
    world.check({"submit": 2, "release": releases, "reveal": releases}, wages=2 * WAGE)


@pytest.mark.parametrize("token", [False, pytest.param(True, marks=pytest.mark.deep)])
def test_fund(tmp_path, token):
    with new_world(tmp_path, token=token) as world:
        fund, node = partial(world.run, "client", "fund", 777), world.rpc["client"]
        traps = (around(node, "approve") if token else []) + around(node, "fund")
        last = kill_at(traps, fund(), fund).wait()

        assert "finishing it, not sending two" in last.err
        world.check({"approve": int(token), "fund": 1}, funded=777)


def test_withdraw(world):
    withdraw = partial(world.run, "client", "withdraw", 777)
    kill_at(around(world.rpc["client"], "withdraw"), withdraw(), withdraw).wait()
    world.check({"withdraw": 1}, funded=-777)


def test_another_command_tells_what_became_of_an_interrupted_fund(world):
    trap = world.rpc["client"].trap(sending("fund"), after=True)
    other = partial(world.run, "client", "fund", 5)
    last = kill_at([trap], world.run("client", "fund", 777), other).wait()
    assert "has gone through" in last.err
    world.check({"fund": 2}, funded=782)
