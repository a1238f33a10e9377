"""A provider that caps, throttles, repeats, forgets and garbles: no event is lost or used twice."""

import json
import time
from itertools import count, cycle
from random import Random

import pytest

from bondwork._protocol.events import AuditOpened, Released
from tests.support.manual_escrow import hiding
from tests.support.processes import until
from tests.support.proxy import sending
from tests.support.world import AUDITED, FEE, PAID, WAGE, results


class Grudging:
    """Caps a query at 500 blocks, answers 429, repeats logs new and old, and keeps no filter."""

    def __init__(self):
        self.capped, self.throttled, self.repeated = 0, 0, 0
        self._requests, self._logs = count(1), []

    def __call__(self, request):
        if (number := next(self._requests)) % 7 == 0:
            self.throttled += 1
            return (429, b"slow down") if number % 2 else request.refuse("Rate limit exceeded")
        if "filter" in request.method.lower():
            return request.refuse("filter not found")
        if request.method != "eth_getLogs":
            return request.forward()
        first, last = (int(request.params[0][end], 16) for end in ("fromBlock", "toBlock"))
        if last - first >= 500:
            self.capped += 1
            return request.refuse("eth_getLogs is limited to a 500 block range")
        logs = request.result()
        self._logs += logs
        self.repeated += len(self._logs)
        return request.answer(result=logs[::-1] + self._logs)


@pytest.mark.slow
def test_a_grudging_provider(world):
    for node in world.rpc.values():
        node.fault = Grudging()
    world.mine(600)
    _, server = world.open()
    # The client is held while the release sinks into a long stretch of blocks.
    submitting = world.rpc["client"].trap(sending("submit"), after=True)
    client = world.submit("one", "two", challenge=1)
    submitting.wait()
    world.mine(600)
    submitting.let_through()

    assert results(client) == [(b"ONE", "matched"), (b"TWO", "matched")]
    releases = len(world.events(Released))
    steps = {"submit": 1, "release": releases, "reveal": releases, "verdict": 2}
    world.check(steps, wages=2 * WAGE, fees=2 * FEE)
    for node in world.rpc.values():
        assert node.fault.capped and node.fault.throttled and node.fault.repeated
    assert "reorg" not in client.err + server.err


@pytest.mark.deep
def test_a_long_spell_of_429(world):
    _, server = world.open()
    world.rpc["server"].fault = lambda request: (429, b"")
    client = world.submit()
    until(lambda: "too busy" in server.err)
    world.rpc["server"].heal()
    assert results(client) == [(b"HELLO", "paid")]
    world.check(PAID, wages=WAGE)


def _without(field):
    def garble(request):
        result = request.result()
        for item in result if isinstance(result, list) else [result]:
            if isinstance(item, dict):
                item.pop(field, None)
        return request.answer(result=result)

    return garble


GARBLINGS = [
    lambda request: request.answer(result={"number": 5}),
    lambda request: request.answer(result=[None]),
    lambda request: request.answer(result="junk"),
    lambda request: request.answer(error=["junk"]),
    lambda request: (200, b"<html>"),
    lambda request: (200, json.dumps([1]).encode()),
    *map(_without, ("hash", "blockNumber", "status", "baseFeePerGas")),
]


class Garbling:
    """Spoils one answer of each method in `period`, each time in the next way."""

    def __init__(self, period):
        self._period, self._faults = period, {}

    def __call__(self, request):
        if request.method not in self._faults:
            sound = [type(request).forward] * (self._period - 1)
            self._faults[request.method] = cycle([f for g in GARBLINGS for f in (g, *sound)])
        if request.transaction:
            return request.forward()
        return next(self._faults[request.method])(request)


@pytest.mark.parametrize("period", [8, pytest.param(3, marks=pytest.mark.deep)])
@pytest.mark.slow
def test_garbled_answers_stop_no_party(world, period):
    world.settings["poll"] = 0.02
    daemons = world.open()
    client, started = world.submit_up_to("client", sending("submit"), challenge=1)
    for node in world.rpc.values():
        node.fault = Garbling(period)
    started.let_through()

    assert results(client) == [(b"HELLO", "matched")]
    assert all(party.is_running and "malformed" in party.err for party in daemons)
    world.check(AUDITED, wages=WAGE, fees=FEE)


def test_events_that_the_provider_left_out_are_read_again(world):
    world.open()
    auditor = world.commands[0]
    node = world.rpc["auditor"]
    node.fault = lambda r: r.answer(result=[]) if r.method == "eth_getLogs" else r.forward()
    client, revealing = world.submit_up_to("client", sending("reveal"), challenge=1)
    node.let_turns_pass(2)
    node.heal()
    revealing.let_through()
    world.wait_for(AuditOpened)

    assert results(client) == [(b"HELLO", "matched")]
    assert "had left out events" in auditor.err
    world.check(AUDITED, wages=WAGE, fees=FEE)


def test_a_node_that_falls_behind_costs_the_client_no_secret(world):
    """By the clock the batch is overdue, and this node does not show it. But it is on the chain."""
    world.open()
    node, behind = world.rpc["client"], hex(world.node.block().number)
    client, releasing = world.submit_up_to("server", sending("release"), reveal_window=86_400)
    client.kill()
    releasing.let_through()
    world.wait_for(Released)
    world.idle(7200)

    def lagging(request):
        if request.params == ["latest", False]:
            return request.answer(result=world.node.request(request.method, behind, False))
        return None if request.transaction else request.forward()

    node.fault = lagging
    client = world.submit(reveal_window=86_400)
    node.let_turns_pass(20)
    node.heal()

    assert results(client) == [(b"HELLO", "paid")]
    world.check({**PAID, "nothing": world.steps()["nothing"]}, wages=WAGE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "event", ["Submitted", "Released", "AuditOpened", "Settled", "AuditClosed"]
)
def test_an_event_that_every_party_misses_for_a_while_costs_no_deadline(world, event):
    def spell(seconds=2):
        ends = []

        def fault(request):
            if ends and time.monotonic() > ends[0]:
                return request.forward()
            answer = hiding(event)(request)
            is_first = request.method == "eth_getLogs" and not ends
            if is_first and json.loads(answer[1])["result"] != request.result():
                ends.append(time.monotonic() + seconds)
            return answer

        return fault

    for node in world.rpc.values():
        node.fault = spell()
    world.open()
    assert results(world.submit(challenge=1)) == [(b"HELLO", "matched")]
    world.check(AUDITED, wages=WAGE, fees=FEE)


@pytest.mark.slow
def test_one_of_two_backends_lags_a_block(world):
    def balancer(seed):
        # An old head for many polls in a row would be a local chain that was set back.
        random, heads = Random(seed), cycle([True, False, False])

        def fault(request):
            is_head = request.params == ["latest", False]
            if request.transaction or not (next(heads) if is_head else random.random() < 0.5):
                return request.forward()
            behind = world.node.block().number - 1
            if request.method == "eth_getLogs":
                logs = [log for log in request.result() if int(log["blockNumber"], 16) <= behind]
                return request.answer(result=logs)
            if is_head:
                return request.answer(result=world.node.request(request.method, hex(behind), False))
            if hex(behind + 1) not in request.params:
                return request.forward()
            if request.method == "eth_getBlockByNumber":
                return request.answer(result=None)
            return request.refuse("header not found")

        return fault

    daemons = world.open()
    for seed, node in enumerate(world.rpc.values()):
        node.fault = balancer(seed)
    client = world.submit(challenge=1)
    assert results(client) == [(b"HELLO", "matched")]
    world.check(AUDITED, wages=WAGE, fees=FEE)
    assert not any("reorg" in party.err for party in (client, *daemons))
