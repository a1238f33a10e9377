"""Each ending with running parties, and the faults that bring it about."""

import pytest
import requests

from bondwork import BondworkError, TaskFailed
from bondwork.testing import LocalParty

ETHER, LATE = 10**18, 3700
slow = pytest.mark.slow


@pytest.fixture
def escrow(bondwork_escrow):
    return bondwork_escrow


def gains(escrow, client, server):
    balances = [escrow.balance(party.address) for party in (client, server, escrow.auditor)]
    return balances[0] - 100 * ETHER, balances[1] - ETHER, balances[2]


def failure(future):
    with pytest.raises(TaskFailed) as caught:
        future.result(60)
    return caught.value.receipt.outcome


@pytest.mark.parametrize("bondwork_token", [pytest.param(False, marks=slow), True])
def test_a_forced_draw_slashes_a_cheat(escrow, bondwork_token):
    server = escrow.server(cheat=1, drawn=True)
    client = escrow.client(server)
    result = client.submit("primes-v1", "0 100").result(60)
    fee, deposit = result.receipt.audit_fee, result.receipt.deposit
    assert (result.output, result.receipt.outcome) == (b"25\n", "slashed")
    assert gains(escrow, client, server) == (deposit - fee, -deposit, fee)
    assert deposit == ETHER, "the fixtures' servers stake all that their policy says"
    assert bool(escrow.token) == bondwork_token


@slow
def test_no_task_is_drawn_when_none_is_to_be(escrow):
    # With so small a fund, the draw would pick one task in four.
    server = escrow.server(deposit=33 * 10**14, drawn=False)
    client = escrow.client(server)
    receipts = [result.receipt for result in client.map("primes-v1", ["0 100"] * 8)]
    assert {receipt.outcome for receipt in receipts} == {"paid"}
    assert min(receipt.audit_probability for receipt in receipts) > 0.2


@slow
def test_a_draw_that_cannot_be_forced_fails_the_test_at_once(escrow):
    client = escrow.client(escrow.server(deposit="10000 ether", drawn=True))
    with pytest.raises(BondworkError):
        client.submit("primes-v1", "0 100").result(60)
    with pytest.raises(ValueError, match="takes too long to force"):
        escrow.wait_for("released")


@slow
def test_a_silent_server_is_refunded_from(escrow, bondwork_server):
    client = escrow.client(bondwork_server)
    escrow.silence(bondwork_server)
    future = client.submit("primes-v1", "0 100")
    escrow.wait_for("submitted")
    with pytest.raises(TimeoutError, match="not 1 released after 1 s; the tasks: submitted"):
        escrow.wait_for("released", timeout=1)
    escrow.advance(LATE)
    assert failure(future) == "refunded"
    assert gains(escrow, client, bondwork_server) == (0, 0, 0)


@pytest.mark.parametrize("drawn", [True, pytest.param(False, marks=slow)])
def test_a_silent_auditor_voids_a_draw_and_lets_a_challenge_lapse(escrow, drawn):
    server = escrow.server(drawn=drawn)
    client = escrow.client(server, challenge=1)
    escrow.silence(escrow.auditor)
    future = client.submit("primes-v1", "0 100")
    escrow.wait_for("in_audit")
    escrow.advance(LATE)
    if drawn:
        assert failure(future) == "void"
        assert gains(escrow, client, server) == (0, 0, 0)
    else:
        receipt = future.result(60).receipt
        assert receipt.outcome == "lapsed"
        assert gains(escrow, client, server) == (-receipt.wage, receipt.wage, 0)


@pytest.mark.parametrize("fault", ["silence", pytest.param("stop", marks=slow)])
def test_a_client_that_misses_its_reveal_pays_for_an_audit(escrow, fault):
    server = escrow.server(drawn=False)
    client = escrow.client(server)
    escrow.silence(server)
    client.submit("primes-v1", "0 100")
    escrow.wait_for("delivered")
    getattr(escrow, fault)(client)
    escrow.resume(server)
    escrow.wait_for("released")
    escrow.advance(LATE)
    escrow.wait_for("matched")
    paid, wage, fee = gains(escrow, client, server)
    assert paid == -wage - fee and fee == 33 * 10**14


@slow
def test_a_withheld_output_comes_from_the_auditor(escrow):
    server = escrow.server(drawn=False)
    client = escrow.client(server)
    escrow.withhold(server)
    future = client.submit("primes-v1", "0 100")
    escrow.wait_for("withheld")
    escrow.advance(2000)
    result = future.result(60)
    assert (result.output, result.receipt.outcome) == (b"25\n", "matched")


def test_a_stopped_server_cannot_be_reached_and_comes_back_at_its_url(escrow, bondwork_server):
    escrow.stop(bondwork_server)
    with pytest.raises(requests.ConnectionError):
        requests.get(f"{bondwork_server.url}/v1/offer")
    escrow.resume(bondwork_server)
    assert escrow.client(bondwork_server).submit("primes-v1", "0 10").result(60).output == b"4\n"

    with pytest.raises(BondworkError, match="not a party that this escrow started"):
        escrow.silence(LocalParty(escrow.address, bondwork_server.url))
    with pytest.raises(ValueError, match="'payed' is not one of"):
        escrow.wait_for("payed")


ITEMS = [f"0 {end}" for end in range(100, 400)]
ONE_BUNDLE = {"bundle": len(ITEMS), "fuel": 10**6, "on_slash": "stop"}


def bundled(escrow, server):
    """The results of one bundle. They are not waited for yet."""
    return escrow.client(server, **ONE_BUNDLE).map("primes-v1", ITEMS)


unmetered = pytest.mark.parametrize("bondwork_escrow_version", [1])


@pytest.mark.parametrize(
    ("cheat_by", "bondwork_escrow_version"),
    [
        ("pad", 2),
        ("fake", 1),
        pytest.param("fake", 2, marks=slow),
        pytest.param("understate", 2, marks=slow),
    ],
)
def test_a_cheat_on_the_items_of_a_bundle_is_slashed(escrow, cheat_by):
    server = escrow.server(cheat=1, cheat_by=cheat_by)
    with pytest.raises(TaskFailed) as caught:
        next(bundled(escrow, server))
    assert caught.value.receipt.outcome == "slashed"
    escrow.wait_for("slashed")
    assert escrow.balance(server.address) == ETHER - caught.value.receipt.deposit


def test_a_metered_bundle_that_the_server_withholds_comes_from_the_auditor(escrow):
    escrow.withhold(server := escrow.server())
    first, *rest = bundled(escrow, server)
    assert (first.output, first.receipt.outcome, len(rest)) == (b"25\n", "matched", 299)


@slow
def test_a_metered_bundle_is_void_under_a_silent_auditor(escrow):
    escrow.silence(escrow.auditor)
    results = bundled(escrow, server := escrow.server())
    escrow.wait_for("in_audit")
    escrow.advance(LATE)
    with pytest.raises(TaskFailed) as caught:
        next(results)
    assert caught.value.receipt.outcome == "void" and escrow.balance(server.address) == ETHER


@slow
@unmetered
@pytest.mark.parametrize("from_auditor", [False, True])
def test_a_withheld_bundle_comes_through_the_auditor_or_is_slashed(escrow, from_auditor):
    server = escrow.server()
    escrow.withhold(server, from_auditor=from_auditor)
    results = bundled(escrow, server)
    escrow.wait_for("withheld")
    escrow.advance(2000)
    escrow.wait_for("in_audit")
    if from_auditor:
        escrow.advance(3000)
        escrow.wait_for("slashed", timeout=60)
    else:
        assert next(results).output == b"25\n"
        assert [result.receipt.outcome for result in results] == ["matched"] * 299


@slow
@unmetered
def test_a_bundle_lapses_under_a_stopped_auditor(escrow):
    escrow.silence(server := escrow.server(drawn=False))
    client = escrow.client(server, **ONE_BUNDLE)
    results = client.map("primes-v1", ITEMS)
    escrow.wait_for("delivered")
    # A server releases no bundle once it has missed the auditor, so that stops after the release.
    escrow.silence(client)
    escrow.resume(server)
    escrow.wait_for("released")
    escrow.stop(escrow.auditor)
    escrow.resume(client)
    escrow.wait_for("in_audit")
    escrow.advance(LATE)
    escrow.wait_for("lapsed")
    assert next(results).receipt.outcome == "lapsed"


@slow
def test_servers_take_settings_and_a_client_takes_several(escrow):
    cheat, honest = escrow.server(cheat=1, base_price=1), escrow.server(max_stake=2)
    with escrow.client([cheat, honest], challenge=1) as client:
        assert {result.output for result in client.map("primes-v1", ["0 100"] * 4)} == {b"25\n"}
    with escrow.client(honest) as client:
        assert client.submit("primes-v1", "0 10").result(60).receipt.deposit == 2 * 33 * 10**14
