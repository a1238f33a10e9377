"""Ordinary accidents, with every party in a process of its own."""

import json
import os
import resource
import shutil
import signal

import pytest
import requests

from bondwork._protocol.events import Refunded, Released, Submitted
from bondwork._protocol.messages import CANCEL, INPUTS, OFFER, PIECES
from tests.support.processes import until
from tests.support.proxy import asking, estimating, sending
from tests.support.world import BUDGET, COST, FEE, HOUR, PAID, WAGE, results

slow = pytest.mark.slow


def resume(world, *words, **settings):
    return world.run("client", "submit", "--resume", *words, "--json", **settings)


def detach(world, *texts, program="upper-v1", **settings):
    for text in texts:
        (world.folder / text).write_text(text)
    words = ("submit", program, *texts, "--detach", "--json")
    return world.run("client", *words, **world.peers | settings)


def detach_before_the_release(world, *texts):
    """A client that is slow to leave would otherwise see the release, and reveal it."""
    releasing = world.rpc["server"].trap(estimating("release"))
    detach(world, *texts).wait()
    releasing.wait()
    return releasing


def status(world):
    return world.run("client", "status", "--json").json()


def changing_offers(change):
    def fault(request):
        answer = request.forward()
        if request.path != OFFER or not answer:
            return answer
        offer = json.loads(answer[1])
        change(offer)
        return 200, json.dumps(offer).encode()

    return fault


def test_what_would_go_wrong_later_is_refused_before_money_is_locked(world):
    world.open()
    for change, cause in [
        (lambda offer: offer.update(time=offer["time"] + 200), "ahead of this machine's"),
        (lambda offer: offer.update(version=2), "needs a newer Bondwork"),
        (lambda offer: offer.update(unavailable="it has no gas"), "takes no tasks now: it has no"),
    ]:
        world.http["server"].fault = changing_offers(change)
        assert cause in world.submit().wait(1).err
    world.http["server"].fault = lambda r: r.forward() if r.path == OFFER else (403, b"")
    assert "answered 403" in world.submit().wait(1).err
    world.http["server"].heal()
    world.rpc["client"].fault = lambda r: (
        r.refuse("no") if r.method == "eth_getLogs" else r.forward()
    )
    assert "Use a node that gives events" in world.submit().wait(1).err
    world.rpc["client"].heal()
    enough_to_submit = hex(175_000 * 2 * world.node.number("eth_gasPrice"))
    world.node.request("anvil_setBalance", world.address["client"], enough_to_submit)
    assert (
        "too little for the gas to submit and then reveal" in world.submit(*"abcdefgh").wait(1).err
    )
    world.check({})


@slow
@pytest.mark.parametrize("role", ["server", "auditor"])
def test_a_party_with_gas_for_a_few_tasks_gets_no_large_job(world, role):
    few = 500_000 * world.wallets[role].coins_for(1)
    world.node.request("anvil_setBalance", world.address[role], hex(few))
    world.open()
    until(lambda: requests.get(world.http[role].url + OFFER, timeout=60).json()["gas_for"])
    refused = world.submit(*(f"task {n}" for n in range(100)), challenge=1).wait(1)
    assert f"the {role}'s wallet has gas for only" in refused.err
    assert results(world.submit(challenge=1)) == [(b"HELLO", "matched")]


def test_a_job_that_is_taken_up_again_keeps_to_a_lower_cap_and_tells_of_other_terms(world):
    world.open()
    client, _ = world.submit_up_to("client", estimating("submit"), "one", "two")
    client.kill()
    assert (
        "raise --max-spend"
        in world.submit("one", "two", max_spend=2 * (BUDGET + FEE) - 1).wait(1).err
    )
    assert not world.events(Submitted)

    client = resume(world, "--challenge", 1, max_spend=2 * (BUDGET + FEE))
    assert results(client) == [(b"ONE", "paid"), (b"TWO", "paid")]
    assert "keeps the terms that it started with, whatever --challenge" in client.err


def test_a_price_that_rose_while_the_job_was_left_locks_nothing(world):
    _, server = world.open()
    client, _ = world.submit_up_to("client", estimating("submit"))
    client.kill()
    server.kill()
    world.server(base_price=2 * COST)

    client = resume(world)
    assert results(client, 1) == [(None, None)] and "prices have risen" in client.err
    world.check({})


@slow
def test_detaching_fails_if_the_server_refuses_the_inputs_and_the_money_comes_back(world):
    _, server = world.open()
    submitting = world.rpc["client"].trap(sending("submit"))
    client = detach(world, "one", "two")
    submitting.wait()
    server.kill()
    world.server(base_price=2 * COST)
    submitting.let_through()

    assert "no server took 2 tasks" in client.wait(1).err and "has the inputs" not in client.err
    assert results(resume(world), 1) == [(None, "refunded")] * 2
    world.check({"submit": 1, "refund": 1})


def test_a_detached_job_is_audited_though_neither_side_then_gives_the_auditor_its_input(world):
    world.open()
    releasing = detach_before_the_release(world, "hello")
    world.http["auditor"].fault = lambda r: None if r.path == INPUTS else r.forward()
    releasing.let_through()
    world.wait_for(Released)
    world.idle(HOUR + 1)

    until(lambda: world.steps()["verdict"])
    assert results(resume(world)) == [(b"HELLO", "matched")]


@pytest.mark.parametrize("released", [False, pytest.param(True, marks=slow)])
def test_a_server_that_lost_its_state_gets_the_input_again(world, released):
    _, server = world.open()
    releasing = detach_before_the_release(world, "hello")
    if released:
        releasing.let_through()
        world.wait_for(Released)
    server.kill()
    shutil.rmtree(world.wallets["server"].folder)
    world.server()

    assert results(resume(world)) == [(b"HELLO", "paid")]
    world.check(PAID, wages=WAGE)


@slow
@pytest.mark.parametrize("answer", [None, (404, b"<html>"), (200, b"<html>")])
def test_a_server_that_moved_is_found_at_the_url_now_given(world, answer):
    _, server = world.open()
    detach_before_the_release(world, "hello").let_through()
    world.wait_for(Released)
    world.http["server"].fault = lambda request: answer

    new_url = server.out.partition("@")[2].strip()
    assert results(resume(world, server=new_url)) == [(b"HELLO", "paid")]
    world.check(PAID, wages=WAGE)


def test_uploads_shrink_and_split_to_pass_a_proxys_limit(world):
    world.open()
    for proxy in world.http.values():
        proxy.fault = lambda r: (413, b"<html>") if len(r.body) > 50_000 else r.forward()
    texts = ["a" * 20_000, "b" * 20_000, "c" * 20_000, "d" * 300_000]
    client = world.submit(*texts, challenge=1)
    assert results(client) == [(text.upper().encode(), "matched") for text in texts]


@slow
def test_an_input_that_is_damaged_here_is_refunded_at_once_and_the_rest_go_on(world):
    world.open()
    client, submitting = world.submit_up_to("client", sending("submit"), "one", "two")
    world.query("client", "UPDATE blobs SET data = x'00' WHERE data = CAST('one' AS BLOB)")
    submitting.let_through()

    assert results(client, 1) == [(None, "refunded"), (b"TWO", "paid")]
    assert "the state is damaged" in client.err
    assert "1 task got no output: the same command buys only what failed" in client.err
    world.check({**PAID, "refund": 1}, wages=WAGE)

    again = world.submit("one", "two")
    assert results(again) == [(b"ONE", "paid")] and "keeping 1 output" in again.err
    assert status(world)["free"] == 10**18 - 2 * WAGE


def test_each_output_is_written_when_it_is_ready_and_a_wait_says_what_for(world, gate):
    world.auditor()
    world.server(workers=2)
    (world.folder / "quick").write_text("quick")
    (world.folder / "slow").write_text(gate.input)
    (world.folder / "job.csv").write_text("program,input\ngate-v1,slow\nupper-v1,quick\n")
    client = world.run("client", "submit", "--job", "job.csv", "--json", **world.peers)

    until((world.folder / "out/quick.out").exists)
    wait = f"the server {world.address['server']} to release 1 task, until 20"
    assert any(text.startswith(wait) for text in status(world)["waits"])
    until(lambda: f"waiting for {wait}" in client.err)
    gate.open()
    assert results(client) == [(b"through", "paid"), (b"QUICK", "paid")]


@slow
def test_a_server_that_lets_tasks_expire_gets_no_more(world):
    world.open()
    world.http["server"].fault = lambda r: None if r.path == INPUTS else r.forward()
    client = world.submit(*(f"task {n}" for n in range(1100)))
    world.wait_for(Submitted, 8)
    world.idle(HOUR + 10)

    outcomes = [outcome for _, outcome in results(client, 1)]
    assert (outcomes.count("refunded"), outcomes.count(None)) == (1024, 76)
    assert "let tasks expire" in client.err and status(world)["locked"] == 0


def test_an_interrupted_job_is_not_bought_along_with_another_and_can_be_cancelled(world):
    world.open()
    wrong, _ = world.submit_up_to("client", estimating("submit"), "wrong", "job")
    wrong.kill()
    (job,) = status(world)["jobs"]
    assert results(world.submit("right")) == [(b"RIGHT", "paid")]

    report = world.run("client", "cancel", job, "--json").json()
    assert (report["cancelled"], report["open"]) == (2, 0) and status(world)["jobs"] == []
    assert "there is no job" in world.run("client", "cancel", job).wait(1).err
    world.check(PAID, wages=WAGE)


@slow
def test_cancelling_a_running_job_refunds_what_the_server_has_not_started(world, gate):
    world.open()
    for name in "abcdefgh":
        (world.folder / "gate" / name).mkdir()
    client = world.submit(*(f"{gate.input}/{name}/.." for name in "abcdefgh"), program="gate-v1")
    gate.worker()
    (job,) = status(world)["jobs"]
    report = world.run("client", "cancel", job, "--json").json()
    assert report["open"] == 8 - report["cancelled"] and world.events(Refunded)
    gate.open()

    outcomes = [outcome for _, outcome in results(client, 1)]
    assert outcomes.count("refunded") == report["cancelled"] >= 5
    assert status(world)["free"] == 10**18 - WAGE * outcomes.count("paid")


@slow
def test_one_of_three_servers_is_killed_in_mid_job(world):
    _, doomed = world.open()
    world.another_server("second"), world.another_server("third")
    urls = ",".join(world.http[name].url for name in ("server", "second", "third"))
    taking = world.http["server"].trap(asking(INPUTS), after=True)
    world.rpc["server"].fault = lambda r: None if sending("release")(r) else r.forward()
    texts = [f"task {n}" for n in range(600)]
    client = world.submit(*texts, server=urls)
    taking.wait()
    doomed.kill()
    taking.cut()
    # The leap in time must not cost the other two a deadline.
    elsewhere = f"state != 'done' AND server IS NOT '{world.address['server']}'"
    until(lambda: not world.query("client", f"SELECT 1 FROM tasks WHERE {elsewhere} LIMIT 1"))
    world.idle(HOUR + 10)

    report = client.json()
    assert [output for output, _ in results(client)] == [text.upper().encode() for text in texts]
    receipts = [task["receipt"] for task in report["tasks"]]
    paid = sum(receipt["wage"] + receipt["audit_fee"] for receipt in receipts)
    assert paid == report["summary"]["spent"] == 10**18 - status(world)["free"]
    assert {receipt["outcome"] for receipt in report["replaced"]} == {"refunded"}
    assert {world.wallets[name].address for name in ("second", "third")} <= {
        receipt["server"] for receipt in receipts
    }


@slow
def test_ctrl_c_says_how_to_finish_or_drop_the_job(world, gate):
    world.open()
    client = world.submit(gate.input, program="gate-v1")
    gate.worker()
    until(lambda: "submitted" in client.err)
    os.kill(client.pid, signal.SIGTERM)
    assert "`bondwork cancel " in client.wait(130).err


@slow
def test_a_client_whose_disk_is_full_says_so_and_goes_on_when_there_is_room(world):
    world.open()
    client, releasing = world.submit_up_to("server", sending("release"))
    resource.prlimit(client.pid, resource.RLIMIT_FSIZE, (20_000, -1))
    releasing.let_through()
    until(lambda: f"cannot save the state in {world.wallets['client'].folder}" in client.err)
    resource.prlimit(client.pid, resource.RLIMIT_FSIZE, (-1, -1))

    assert results(client) == [(b"HELLO", "paid")]
    world.check(PAID, wages=WAGE)


@slow
def test_a_server_that_says_an_input_is_too_large_cannot_keep_it_from_the_auditor(world):
    world.open()
    auditor, theirs = world.http["auditor"], asking(INPUTS, world.address["server"])
    auditor.fault = lambda request: None if theirs(request) else request.forward()

    def takes_it_and_denies_that(request):
        if request.path in (INPUTS, PIECES):
            until(lambda: request.forward()[0] != 409)
            return 413, b""
        return None if request.path == CANCEL else request.forward()

    world.http["server"].fault = takes_it_and_denies_that
    client, releasing = world.submit_up_to("server", sending("release"), challenge=1)
    until(lambda: "cannot be sent" in client.err)
    releasing.let_through()
    assert results(client) == [(b"HELLO", "matched")]


@slow
def test_the_clients_own_absence_is_not_held_against_the_server(world):
    world.open()
    texts = [f"task {n}" for n in range(140)]
    submitting = world.rpc["client"].trap(sending("submit"), after=True)
    client = world.submit(*texts)
    submitting.wait()
    client.kill()
    world.wait_for(Submitted)
    world.idle(HOUR + 10)

    outcomes = [outcome for _, outcome in results(resume(world), 1)]
    assert (outcomes.count("refunded"), outcomes.count("paid")) == (128, 12)


@slow
def test_an_output_that_cannot_be_written_is_kept_for_a_resume(world):
    world.open()
    client, releasing = world.submit_up_to("server", sending("release"), "one", "two")
    (world.folder / "out/one.txt.out").mkdir()
    releasing.let_through()
    assert [task["status"] for task in client.json(1)["tasks"]] == ["failed", "ok"]

    (world.folder / "out/one.txt.out").rmdir()
    assert results(resume(world)) == [(b"ONE", "paid"), (b"TWO", "paid")]
