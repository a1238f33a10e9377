"""An output is withheld or corrupt: the client challenges, and ends with the right one."""

import json

import pytest

from bondwork._protocol.events import AuditClosed, Released
from bondwork._protocol.messages import INPUTS, OUTPUTS
from tests.support.processes import until
from tests.support.proxy import asking, estimating
from tests.support.tampering import changing_outputs, corrupting, withholding
from tests.support.world import AUDITED, FEE, HOUR, WAGE, results


def asked_for_outputs(proxy, times):
    until(lambda: sum(map(asking(OUTPUTS), list(proxy.requests))) >= times)


def only_outputs(answer):
    return lambda request: answer if request.path == OUTPUTS else request.forward()


@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(withholding, id="empty"),
        pytest.param(only_outputs(None), id="cut", marks=pytest.mark.deep),
        pytest.param(
            only_outputs((200, b'{"outputs": {"zz": 5}}')), id="malformed", marks=pytest.mark.deep
        ),
    ],
)
def test_withheld(world, fault):
    world.open()
    world.http["server"].fault = fault
    client = world.submit()
    asked_for_outputs(world.http["server"], 3)
    assert world.steps() == {"submit": 1, "release": 1}
    world.idle(HOUR // 2 + 10)

    assert results(client) == [(b"HELLO", "matched")]
    world.check(AUDITED, wages=WAGE, fees=FEE)


def test_only_the_corrupt_output_is_challenged(world):
    world.open()
    world.http["server"].fault = changing_outputs(
        lambda outputs: {task: blob.replace(b"TWO", b"2") for task, blob in outputs.items()}
    )
    client = world.submit("one", "two", "three", max_lot=3)

    assert results(client) == [(b"ONE", "paid"), (b"TWO", "matched"), (b"THREE", "paid")]
    releases = len(world.events(Released))
    steps = {**AUDITED, "release": releases, "reveal": releases}
    world.check(steps, wages=3 * WAGE, fees=FEE)


def test_a_server_that_commits_to_rubbish_is_slashed(world):
    _, server = world.open()
    client, _ = world.submit_up_to("server", estimating("release"))
    server.kill()
    world.query("server", "UPDATE tasks SET output = (SELECT input FROM works)")
    world.server()

    assert results(client) == [(b"HELLO", "slashed")]
    (lot,) = world.wait_for(Released).release.lots
    world.check(AUDITED, fees=FEE, slashed=lot.deposit)


def test_a_wrong_output_from_the_auditor_is_not_taken_either(world):
    world.open()
    world.http["server"].fault = world.http["auditor"].fault = corrupting
    client = world.submit()
    asked_for_outputs(world.http["auditor"], 3)
    assert client.is_running
    world.http["server"].heal()

    assert results(client) == [(b"HELLO", "matched")]
    world.check(AUDITED, wages=WAGE, fees=FEE)


@pytest.mark.deep
def test_the_wait_for_an_output_that_nobody_gives_ends(world):
    world.open()
    world.http["server"].fault, world.http["auditor"].fault = corrupting, withholding
    client = world.submit()
    world.wait_for(AuditClosed)
    asked_for_outputs(world.http["auditor"], 1)
    world.idle(HOUR + 10)

    assert results(client, 1) == [(None, "matched")]
    assert "the auditor gave its verdict, but not its output" in client.err
    world.check(AUDITED, wages=WAGE, fees=FEE)


def test_a_refusal_in_broken_unicode_does_not_stop_the_client(world):
    def refusing(request):
        if request.path != INPUTS:
            return request.forward()
        refused = dict.fromkeys(json.loads(request.body)["tasks"], "\ud800\x1b[2J")
        return 200, json.dumps({"accepted": [], "refused": refused}).encode()

    world.open()
    world.http["server"].fault = refusing
    client = world.submit()
    until(lambda: "refused" in client.err or not client.is_running)
    world.idle(HOUR + 1)

    assert results(client, 1) == [(None, "refunded")]
    assert r"the server refused it: \ud800\x1b[2J" in client.err
    world.check({"submit": 1, "nothing": 1, "refund": 1})
