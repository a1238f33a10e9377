"""The node's reply is lost after it accepted a transaction: the party notices that it landed."""

import pytest

from tests.support.world import AUDITED, FEE, WAGE, results


@pytest.mark.parametrize(
    "lose",
    [
        pytest.param(lambda request: None, id="connection cut"),
        pytest.param(lambda request: (500, b"upstream failed"), id="gateway error"),
        pytest.param(lambda r: r.refuse("request timed out"), id="timeout", marks=pytest.mark.deep),
    ],
)
def test_fund_submit_release_reveal_and_verdict(world, lose):
    def fault(request):
        if request.method == "eth_getTransactionByHash":
            return request.answer(result=None)  # Another node behind the same URL.
        answer = request.forward()
        return lose(request) if request.transaction else answer

    for proxy in world.rpc.values():
        proxy.fault = fault
    world.open()
    world.run("client", "fund", 777).wait()

    assert results(world.submit(challenge=1)) == [(b"HELLO", "matched")]
    world.check({"fund": 1, **AUDITED}, wages=WAGE, fees=FEE, funded=777)
    nonces = [len({sent.nonce for sent in proxy.sent()}) for proxy in world.rpc.values()]
    assert nonces == [3, 1, 1]


def test_a_transaction_that_never_arrived_is_sent_again(world):
    node = world.rpc["client"]
    node.fault = lambda r: None if r.transaction and len(node.sent()) < 4 else r.forward()
    world.run("client", "fund", 777).wait()
    assert len(node.sent()) == 4
    assert len(set(node.sent())) == 1
    world.check({"fund": 1}, funded=777)


def test_a_receipt_that_comes_late_is_not_taken_for_a_replacement(world):
    late = iter(range(3))
    world.rpc["client"].fault = lambda request: (
        request.answer(result=None)
        if request.method == "eth_getTransactionReceipt" and next(late, None) is not None
        else request.forward()
    )
    world.run("client", "fund", 777, poll=0.3).wait()
    world.check({"fund": 1}, funded=777)
