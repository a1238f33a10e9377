"""The Python API, against real parties."""

import concurrent.futures
import importlib
import sys

import pytest

import bondwork
from bondwork._chain.node import Node
from tests.support.commands import ROOT

WORDCOUNT = ROOT / "examples/wordcount/wordcount.wasm"


def test_map_gives_results_in_order_with_receipts_that_add_up(bondwork_escrow, bondwork_server):
    with bondwork_escrow.client(bondwork_server, max_lot=50) as client:
        results = client.map("primes-v1", (f"0 {10**n}" for n in range(1, 7)))
    results = list(results)

    assert [int(result.output) for result in results] == [4, 25, 168, 1229, 9592, 78498]
    receipts = [result.receipt for result in results]
    assert bondwork_escrow.balance(bondwork_server.address) == 10**18 + sum(
        r.wage for r in receipts
    )
    node = Node(bondwork_escrow.rpc)
    for receipt in receipts:
        assert receipt.audited == (receipt.outcome == "matched")
        found = node.request("eth_getTransactionReceipt", receipt.transaction)
        assert found["to"] == bondwork_escrow.address.lower()


def test_futures_work_with_the_standard_library(bondwork_escrow, bondwork_server):
    with bondwork_escrow.client(bondwork_server, fuel=10**7, challenge=1) as client:
        futures = {
            client.submit(WORDCOUNT, b"one two\n"): [b"1", b"2", b"8"],
            client.submit(WORDCOUNT.read_bytes(), "é\n"): [b"1", b"1", b"3"],
        }
        for future in concurrent.futures.as_completed(futures, timeout=120):
            assert future.result().output.split() == futures[future]
            assert future.result().receipt.outcome == "matched"
    fees = sum(future.result().receipt.audit_fee for future in futures)
    assert bondwork_escrow.balance(bondwork_escrow.auditor.address) == fees > 0


def test_a_failing_program_is_a_paid_result(bondwork_escrow, bondwork_server):
    with bondwork_escrow.client(bondwork_server, fuel=10**6) as client:
        results = list(client.map("primes-v1", ["no numbers", "0 100000000"]))
    assert [(r.status, r.output) for r in results] == [("bad-input", b""), ("out-of-fuel", b"")]
    assert all(result.receipt.wage for result in results)


def test_a_task_that_is_refunded_fails_with_its_receipt(bondwork_escrow):
    server = bondwork_escrow.server(cheat=1, policy="sequential")
    with bondwork_escrow.client(server, challenge=1) as client:
        results = client.map("primes-v1", ["0 10", "0 20"])
        assert next(results).receipt.slashed == 10**18
        with pytest.raises(bondwork.TaskFailed, match="refunded") as failure:
            next(results)
    assert (failure.value.receipt.outcome, failure.value.receipt.wage) == ("refunded", 0)
    with (
        bondwork_escrow.client(server) as client,
        pytest.raises(bondwork.BondworkError, match="its fund of 0 ether cannot back"),
    ):
        client.submit("primes-v1", "0 10")


def test_refusals_come_at_once_and_move_no_money(bondwork_escrow, bondwork_server):
    node = Node(bondwork_escrow.rpc)
    for settings, program, cause in [
        ({}, "secret-v1", "server would refuse: it does not run the function secret-v1"),
        ({"fuel": "2h"}, "primes-v1", "server would refuse: the fuel limit is"),
        ({"memory": "2 GiB"}, "primes-v1", "server would refuse: the memory limit is"),
        ({"budget": "1 gwei"}, "primes-v1", "a budget of 0.000000001 ether is too little"),
        ({"max_spend": "0.008 ether"}, "primes-v1", "the job may cost 0.01045 ether"),
        ({"balance": "0.008 ether"}, "primes-v1", "run `bondwork fund 0.00245ether`"),
        ({}, "missing.wasm", "cannot read missing.wasm"),
        ({}, ROOT / "LICENSE", "not a binary WebAssembly module"),
    ]:
        with bondwork_escrow.client(bondwork_server, **settings) as client:
            before = node.block()
            with pytest.raises(bondwork.BondworkError, match=cause):
                client.map(program, ["0 10", "0 20"])
        assert node.block() == before
    with pytest.raises(bondwork.BondworkError, match="shut down"):
        client.submit("primes-v1", "0 10")
    with pytest.raises(bondwork.BondworkError, match="windows of 86400 s at most"):
        bondwork_escrow.client(bondwork_server, reveal_window=10**6)
    with pytest.raises(bondwork.BondworkError, match="is no server"):
        bondwork_escrow.client(bondwork_escrow.auditor)


def test_a_source_of_inputs_that_fails_buys_nothing(bondwork_escrow, bondwork_server):
    def inputs():
        yield from (f"0 {n}" for n in range(300))
        raise LookupError("the source broke")

    with bondwork_escrow.client(bondwork_server) as client:
        with pytest.raises(LookupError):
            client.map("primes-v1", inputs())
        wage = client.submit("primes-v1", "0 10").result().receipt.wage
    assert bondwork_escrow.balance(bondwork_server.address) == 10**18 + wage


def test_a_job_is_warned_once_and_its_failures_are_counted(
    bondwork_escrow, bondwork_server, caplog
):
    def share(n):
        return sys.maxsize // n, importlib.import_module("sim" + "py").__name__

    with bondwork_escrow.client(bondwork_server, packages=["simpy"], fuel=10**10) as client:
        results = list(client.map(share, [1, 0, 2]))
        assert (client.summary().outputs, client.summary().failed) == (3, 1)
    assert results[0].value == (2**31 - 1, "simpy")
    assert caplog.text.count("32-bit integers") == 1
