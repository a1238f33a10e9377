"""Whole runs of each policy, with every party's money checked against the chain's own record."""

import re
import signal

import psutil
import pytest

from bondwork._chain.node import Node
from bondwork._local.node import reserved_port
from tests.support.commands import await_text, background, bondwork
from tests.support.processes import is_gone, until


def demo(url, *flags):
    run = bondwork("demo", "--rpc", url, "--json", *flags).json
    receipts = run["receipts"]
    gains = {party["name"]: party["gain"] for party in run["parties"]}
    assert len(receipts) == run["tasks"] == run["paid"] + run["slashed"] + run["refunded"]
    assert gains.pop("server") == sum(r["wage"] - r["slashed"] for r in receipts)
    assert gains.pop("auditor") == sum(r["audit_fee"] for r in receipts)
    for name, gain in gains.items():
        own = [r for r in receipts if f"client {r['client']}" == name]
        assert gain == sum(r["slashed"] - r["wage"] - r["audit_fee"] for r in own)
    for receipt in receipts:
        assert (receipt["outcome"] == "slashed") == (receipt["audited"] and receipt["cheated"])
    assert run["left_in_escrow"] == Node(url).coins(run["escrow"]) == 0
    assert run["gas_used"] > 0
    return run


@pytest.mark.parametrize(
    "policy",
    [
        "static",
        pytest.param("sequential", marks=pytest.mark.slow),
        pytest.param("parallel", marks=pytest.mark.slow),
    ],
)
def test_an_honest_server_is_paid_for_100_tasks_and_never_slashed(ganache, policy):
    run = demo(ganache, "--policy", policy, "--tasks", 100, "--clients", 3)
    assert (run["paid"], run["slashed"], run["cheated"]) == (100, 0, 0)
    assert {receipt["client"] for receipt in run["receipts"]} == {1, 2, 3}


# Each fund is small enough that all 100 tasks escape the draw less than once in a million runs.
@pytest.mark.parametrize(
    ("policy", "deposit"),
    [
        pytest.param("static", "1.6 ether", marks=pytest.mark.slow),
        ("sequential", "0.02 ether"),
        ("parallel", "0.02 ether"),
    ],
)
def test_a_cheater_is_slashed_and_all_100_tasks_settle(ganache, policy, deposit):
    flags = ("--policy", policy, "--deposit", deposit, "--budget-ratio", 1.8)
    run = demo(ganache, *flags, "--tasks", 100, "--clients", 3, "--cheat", 1)
    assert run["slashed"] == run["audited"] > 0
    assert run["cheated"] >= run["paid"] + run["slashed"]


@pytest.mark.slow
def test_a_server_that_has_lost_its_fund_stops_and_its_clients_are_refunded(anvil):
    flags = ("--policy", "sequential", "--deposit", "0.02 ether", "--budget-ratio", 1.8)
    run = demo(anvil, *flags, "--tasks", 200, "--cheat", 1)
    (slashed,) = [receipt for receipt in run["receipts"] if receipt["slashed"]]
    assert slashed["slashed"] == 2 * 10**16
    assert run["refunded"] == 199 - run["paid"] > 0


@pytest.mark.slow
def test_only_the_skipped_tasks_are_slashed(anvil):
    run = demo(anvil, "--tasks", 60, "--cheat", 0.5, "--seed", 3)
    assert 15 < run["cheated"] < 45


def test_shared_releasing_settles_100_tasks_in_far_fewer_lots(anvil):
    run = demo(anvil, "--policy", "shared", "--tasks", 100, "--clients", 3)
    assert (run["paid"], run["slashed"]) == (100, 0)
    # A task on its own takes over 100,000.
    assert run["gas_used"] < 100 * 100_000


def test_static_lots_share_a_deposit(anvil):
    run = demo(anvil, "--tasks", 30, "--clients", 1, "--max-lot", 30)
    assert len({receipt["deposit"] for receipt in run["receipts"]}) == 1
    assert sum(receipt["audit_probability"] for receipt in run["receipts"]) < 0.5


def test_the_demo_runs_with_a_token(anvil):
    run = demo(anvil, "--token", "--tasks", 20, "--policy", "parallel")
    assert run["token"] and run["paid"] == 20
    assert max(receipt["wage"] for receipt in run["receipts"]) < 10**6


BUNDLES = ("--bundle", 100, "--clients", 2, "--tasks", 200)


def test_metered_bundles_are_always_audited_and_paid(anvil):
    run = bondwork("demo", "--rpc", anvil, "--json", *BUNDLES).json
    receipts, gains = run["receipts"], {party["name"]: party["gain"] for party in run["parties"]}
    assert {(r["outcome"], r["audit_probability"]) for r in receipts} == {("matched", 1)}
    assert (run["paid"], run["left_in_escrow"], run["expected_loss"]) == (200, 0, 0)
    assert gains["server"] == sum(r["wage"] for r in receipts)
    assert gains["auditor"] == sum(r["audit_fee"] for r in receipts) > 0


@pytest.mark.parametrize(
    ("how", "gain"),
    [
        ("pad", "Padding added"),
        pytest.param("fake", "Faking saved the server", marks=pytest.mark.slow),
        pytest.param("understate", "Understating took", marks=pytest.mark.slow),
    ],
)
def test_a_false_bill_costs_what_was_to_be_expected(anvil, how, gain):
    out = bondwork("demo", "--rpc", anvil, *BUNDLES, "--cheat", 1, "--cheat-by", how).out
    figures = re.search(rf"{gain} (\S+) .* cost it (\S+) .* where (\S+)", out).groups()
    gained, lost, expected = map(float, figures)
    assert 0 < gained < lost == pytest.approx(expected)
    assert "SLASHED" in out and "0 wrong outputs got through" in out
    assert int(re.search(r"0 paid, (\d+) audited", out)[1]) > 0


def test_the_table_shows_each_task_and_party(anvil, tmp_path):
    ran = bondwork("demo", "--rpc", anvil, "--tasks", 5, "--export", tmp_path / "run.html")
    lines = ran.out.strip().splitlines()
    assert lines[0].split() == ["task", "client", "wage", "deposit", "audit", "chance", "outcome"]
    assert all("%" in line and line.endswith("paid") for line in lines[2:7])
    assert any(line.startswith("server") and "+0.0" in line for line in lines)
    assert "5 settled" in ran.err and str(tmp_path / "run.html") in ran.err
    assert lines[-1].split()[5] in (tmp_path / "run.html").read_text()


def test_the_table_sets_what_faking_saved_against_what_it_cost(anvil):
    # All 80 escape the draw once in millions of runs.
    out = bondwork("demo", "--rpc", anvil, "--tasks", 80, "--cheat", 1, "--budget-ratio", 1.8).out
    saved, cost = map(float, re.search(r"saved the server (\S+) .* cost it (\S+)", out).groups())
    rows = re.findall(r"([\d.]+) +([\d.]+) +([\d.]+)% +(.*)", out)
    unpaid = [float(deposit) for _, deposit, _, outcome in rows if "SLASHED" in outcome]
    assert len(rows) == 80 and 0 < sum(unpaid) < cost < 2 * sum(unpaid)
    # An unaudited task shows its cost as p·(w + D), and an audited one all but the wage's part.
    shown = sum(float(p) / 100 * (float(wage) + float(deposit)) for wage, deposit, p, _ in rows)
    chance = float(rows[0][2]) / 100
    assert saved == pytest.approx(shown + chance * (cost - sum(unpaid)), rel=0.02)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--budget-ratio", "1.5"), "too little budget"),
        (("--budget-ratio", "nan"), "--budget-ratio"),
        (("--deposit", "1 gwei"), "too little fund"),
        (("--deposit", "0.03 ether"), "too little fund"),
        (("--deposit", "0"), "more than zero"),
        (("--cheat", "2"), "--cheat"),
        (("--cheat-by", "pad"), "needs --bundle"),
        (("--tasks", "0"), "--tasks"),
        (("--export", "no/such/page.html"), "no folder"),
    ],
)
def test_a_bad_request_is_one_line_and_moves_no_money(anvil, flags, cause):
    before = Node(anvil).block()
    assert cause in bondwork("demo", "--rpc", anvil, *flags).refusal
    assert Node(anvil).block() == before


def test_an_unreachable_node_is_one_line_that_keeps_an_api_key_out():
    with reserved_port() as port:
        line = bondwork("demo", "--rpc", f"http://me:hush@127.0.0.1:{port}/v3/hush").refusal
    assert line == f"bondwork demo: cannot reach the node at 127.0.0.1:{port}: is it running?"


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_no_process_outlives_the_demo(tmp_path, stop):
    log = tmp_path / "log"
    command = ["bondwork", "demo", "--policy", "sequential", "--tasks", "300"]
    with background(command, log) as process:
        await_text(process, log, "300 of 300 tasks submitted")
        me = psutil.Process(process.pid)
        until(lambda: any("worker" in " ".join(child.cmdline()) for child in me.children()))
        family = me.children(recursive=True)
        assert any("ganache" in " ".join(child.cmdline()) for child in family)
        process.send_signal(stop)
        process.wait(60)
    until(lambda: all(is_gone(child.pid) for child in family), 30)
    assert "Traceback" not in log.read_text()
    assert process.returncode == (130 if stop == signal.SIGINT else -stop)
