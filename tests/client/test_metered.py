"""A client buys metered bundles, and places again what a ceiling or a limit left undone."""

from itertools import islice

import pytest

import bondwork
from bondwork._client.api.jobs import Jobs
from bondwork._client.engine import settling
from bondwork._client.store.attempt import UNFINISHED, State
from bondwork._local.faucet import ETHER
from bondwork._programs.fuel import Use
from bondwork._programs.prepared import Prepared
from bondwork._protocol import messages
from bondwork._protocol.events import AuditClosed, AuditOpened
from bondwork._protocol.metering.ceilings import Usage
from bondwork._protocol.offers import SERVER_TARIFF
from bondwork._work.builtin import primes
from bondwork._work.reference import read_fuel
from bondwork._work.spec import Limits
from tests.faults.test_kill import around, kill_at
from tests.support.cheating_market import Gate, is_right, new_stage
from tests.support.modules import ECHO
from tests.support.proxy import asking, estimating
from tests.support.world import HOUR, holds, results

slow = pytest.mark.slow
INPUTS = [f"0 {n}" for n in range(500)]
TEXTS = [f"item {n}" for n in range(120)]
ONE_BUNDLE = {"submitMetered": 1, "releaseMetered": 1, "verdict": 1}


@pytest.fixture
def stage(anvil):
    with new_stage(anvil) as stage:
        yield stage


def uneven(count, dear):
    """One input in thirteen reaches to `dear`. All are as long, and no trial meets a dear one."""
    return [f"0 {dear if n % 13 == 5 else n:09}" for n in range(count)]


def fuel_of(text):
    return primes(text.encode())[0]


def run(stage, inputs, *servers, **settings):
    """Map over the inputs, and check that the summary is the change of balance."""
    before = stage.client_gain()
    with stage.executor(*servers or [stage.server()], **settings) as executor:
        found = list(executor.map("primes-v1", inputs))
    assert executor.summary().spent - executor.summary().deposits == before - stage.client_gain()
    assert executor.summary().tasks == len(found) == len(inputs)
    return found, executor.summary()


def are_right(inputs, found):
    pairs = {(text, result.output) for text, result in zip(inputs, found, strict=True)}
    return all(is_right(*pair) for pair in pairs)


def test_each_item_pays_for_the_fuel_that_it_used(stage):
    found, summary = run(stage, INPUTS, stage.server(), stage.server(), bundle=200)
    receipts = [result.receipt for result in found]
    assert are_right(INPUTS, found) and len({receipt.server for receipt in receipts}) == 2
    assert [receipt.fuel for receipt in receipts] == list(map(fuel_of, INPUTS))
    assert sum(r.wage + r.audit_fee for r in receipts) == summary.spent
    assert sum(r.fuel for r in receipts) == summary.fuel and summary.bound < 0.05
    assert sum(r.audited for r in receipts) == summary.audited < 100


def test_what_an_early_end_or_an_automatic_limit_left_is_placed_again(stage):
    inputs = uneven(200, 2 * 10**6)
    found, summary = run(stage, inputs, bundle=1000, fuel="auto")
    assert are_right(inputs, found) and len({result.receipt.task for result in found}) > 2
    assert [result.receipt.fuel for result in found] == list(map(fuel_of, inputs))
    assert summary.outputs == 200 and summary.bound < 0.1


def test_a_plain_task_that_runs_out_is_audited_and_placed_again_within_the_offers(stage):
    inputs = uneven(8, 40_000)
    found, summary = run(stage, inputs, fuel="auto")
    assert are_right(inputs, found) and summary.audited >= 1 and found[5].receipt.fuel is None
    found, _ = run(stage, inputs, stage.server(max_fuel=500_000), fuel="auto")
    assert [result.status for result in found] == ["ok"] * 5 + ["out-of-fuel", "ok", "ok"]


@pytest.mark.parametrize("bundle", [None, pytest.param(6, marks=slow)])
@pytest.mark.parametrize(
    ("max_fuel", "status"), [(10**6, "out-of-fuel"), pytest.param(10**9, "ok", marks=slow)]
)
def test_one_input_alone_gets_higher_limits_until_the_program_has_ended_once(
    stage, monkeypatch, bundle, max_fuel, status
):
    # The trials are made to promise far too little, as those of an endless program do.
    monkeypatch.setattr(Prepared, "_measure", lambda *_: (1000, 30))
    inputs = [f"0 {400_000 + n}" for n in range(6)]
    assert 10**6 < fuel_of(inputs[0]) < 10**9
    found, summary = run(stage, inputs, stage.server(max_fuel=max_fuel), bundle=bundle, fuel="auto")
    assert [result.status for result in found] == [status] * 6
    if status == "ok":
        assert are_right(inputs, found)
    elif bundle:
        assert summary.fuel < 6 * 300_000 + 10**6 + 1
    else:
        assert (
            summary.audited == 5 + 6 - 1
        )  # It tried 3,000 fuel, and four times more in each step.


@slow
def test_an_unmetered_bundle_places_again_only_the_items_that_ran_out(anvil):
    with new_stage(anvil, escrow_version=1) as stage:
        found, _ = run(stage, inputs := uneven(200, 40_000), bundle=1000, fuel="auto")
    assert are_right(inputs, found) and len({result.receipt.task for result in found}) == 2


@slow
@pytest.mark.parametrize("fuel", ["auto", "10s"])
def test_a_job_runs_under_a_cap_that_is_far_below_its_ceilings(stage, fuel):
    found, summary = run(stage, INPUTS, bundle=200, fuel=fuel, max_spend=ETHER // 150)
    assert are_right(INPUTS, found) and summary.spent <= ETHER // 150


@slow
def test_an_item_stays_out_of_fuel_if_the_cap_has_no_room_for_a_higher_limit(stage):
    inputs = uneven(8, 9 * 10**8)
    found, summary = run(stage, inputs, bundle=8, fuel="auto", max_spend=ETHER // 200)
    assert [result.status for result in found] == ["ok"] * 5 + ["out-of-fuel", "ok", "ok"]
    assert summary.spent <= ETHER // 200


@slow
def test_a_slashed_bundle_is_redone_by_another_server(stage):
    found, summary = run(stage, INPUTS, stage.server(cheat=0.5), stage.server(), bundle=250)
    assert are_right(INPUTS, found) and summary.slashed == 1


def test_a_summary_counts_failed_items_without_reading_their_outputs(stage, monkeypatch):
    inputs = uneven(20, 2 * 10**6)
    inputs[2] = inputs[3] = "no numbers"
    with stage.executor(stage.server(), bundle=20, fuel="auto") as executor:
        found = list(executor.map("primes-v1", inputs))
    assert [n for n, result in enumerate(found) if result.status != "ok"] == [2, 3]
    monkeypatch.delattr(Jobs, "outcomes")
    assert executor.summary().failed == 2


@slow
def test_a_cancelled_bundle_pays_for_what_was_begun_and_buys_no_more(stage):
    executor = stage.executor(stage.server(runner=(gate := Gate())), bundle=500)
    with gate:
        found = executor.map("primes-v1", INPUTS)
        assert executor._session.wait_for(lambda: gate.started, 60)
        with executor._jobs.reading() as store:
            (task,) = store.tasks.in_state(*UNFINISHED)
        executor._jobs.cancel([task.job])
        executor._session.peers.get("server", task.deal.servers[0]).cancel([task.id])
    executor.shutdown()
    summary = executor.summary()
    assert 0 < summary.outputs < summary.tasks == 500 and summary.spent == -stage.client_gain()
    assert are_right(INPUTS[: summary.outputs], islice(found, summary.outputs))
    with pytest.raises(bondwork.TaskFailed, match="cancelled"):
        next(found)
    assert len(stage.budgets()) == 1


@slow
def test_a_server_that_ends_early_for_no_reason_gets_no_more(stage, monkeypatch):
    allow = Usage.allow
    monkeypatch.setattr(Usage, "allow", lambda own, *rest: None if own.fuel else allow(own, *rest))
    failing = pytest.raises(bondwork.TaskFailed, match="left it out of a bundle for no reason")
    with stage.executor(stage.server(), bundle=500) as executor, failing:
        list(executor.map("primes-v1", INPUTS))
    summary = executor.summary()
    assert 0 < summary.outputs == 500 - summary.failed < 500 and len(stage.budgets()) == 1


@slow
@pytest.mark.parametrize(("budget", "is_enough"), [(10**15, True), (5 * 10**12, False)])
def test_the_parts_of_a_bundle_stay_within_its_budget(stage, budget, is_enough):
    with stage.executor(stage.server(), bundle=200, fuel="auto", budget=budget) as executor:
        executor.map("primes-v1", uneven(200, 2 * 10**6))
    with executor._jobs.reading() as store:
        ended = [task.ending for task in store.tasks.in_state(*State) if task.ending]
    assert (executor.summary().failed == 0) == is_enough
    assert 0 < sum(receipt.wage for receipt in ended) <= 200 * budget


@slow
def test_the_parts_of_a_bundle_are_redone_once_their_server_is_caught(stage):
    inputs = uneven(200, 2 * 10**6)
    first, other = stage.server(), stage.server(fuel_price=3 * SERVER_TARIFF.fuel_price)
    with stage.executor(first, other, bundle=200, fuel="auto") as executor:
        found = list(executor.map("primes-v1", inputs))
        assert len({result.receipt.task for result in found}) > 1
        with executor._jobs.writing() as store:
            (job,) = store.jobs.of_session(executor._jobs.session)
            settling._caught(store, first.address)
        executor._session.wait_for(lambda: not executor._jobs.is_waiting())
        again = list(executor._results(job))
    assert are_right(inputs, again) and not any(result.doubtful for result in again)
    assert other.address in {result.receipt.server for result in again}
    assert executor.summary().spent == -stage.client_gain()


@slow
@pytest.mark.parametrize("bundle", [None, 4])
def test_an_output_that_passes_an_automatic_limit_is_placed_again(stage, monkeypatch, bundle):
    monkeypatch.setattr(Prepared, "sized", lambda *_, **__: (Limits(10**6, output=8), Use(True)))
    texts = [b"a", b"b" * 100, b"c", b"d" * 1000]
    with stage.executor(stage.server(), bundle=bundle, fuel="auto") as executor:
        found = [result.output for result in executor.map(ECHO, texts)]
    assert found == texts and executor.summary().failed == 0


def over_the_price(stage, server, count, is_dear, **settings):
    """Give what Python items cost, over the server's price for one bundle with their fuel."""

    def item(number):
        return sum(range(620_000 if is_dear(number) else 500))

    with stage.executor(server, bundle=10_000, **settings) as executor:
        found = list(executor.map(item, range(count)))
    assert {result.status for result in found} == {"ok"}
    fuels, summary = [result.receipt.fuel for result in found], executor.summary()
    prices = SERVER_TARIFF.prices._replace(item=SERVER_TARIFF.fuel_price)
    ratio = summary.spent / prices.total(count, sum(fuels), 0)
    print(f"{count} items, {settings}: {ratio:.3f}; fuel {min(fuels):,} to {max(fuels):,}")
    assert max(fuels) > 100 * min(fuels) and summary.bound < 0.06
    return ratio


def one_in_thirteen(number):
    return number % 13 == 7


@pytest.mark.deep
def test_unseen_dear_items_cost_little_more_than_their_fuel(stage):
    assert over_the_price(stage, stage.server(), 4000, one_in_thirteen) <= 1.2


@pytest.mark.deep
def test_a_limit_a_hundred_times_larger_costs_a_large_job_no_more(stage):
    job = stage, stage.server(), 4000, one_in_thirteen
    low, high = (over_the_price(*job, fuel=fuel) for fuel in (10**9, 10**11))
    assert low <= 1.2 and high == pytest.approx(low, rel=0.02)


@slow
def test_a_small_job_pays_mostly_for_its_sample_whatever_its_limit(stage):
    job = stage, stage.server(), 40, lambda number: number in (5, 17, 29)
    auto, low, high = (over_the_price(*job, fuel=fuel) for fuel in ("auto", 10**9, 10**11))
    assert max(auto, low) <= 4.2 and high == pytest.approx(low, rel=0.02)


@pytest.mark.deep
def test_a_task_of_two_native_minutes_runs_at_the_defaults():
    def spin(count):
        total = 0
        for number in range(count):
            total += number & 7
        return total

    with bondwork.local(), bondwork.Executor(bundle=2) as executor:
        few, many = (result.receipt.fuel for result in executor.map(spin, [0, 10**6]))
    count = 8 * (read_fuel("2min") * 10**6 // (many - few) // 8)
    with bondwork.local(), bondwork.Executor() as executor:
        assert executor.submit(spin, count).result().value == count // 8 * 28


def right(client):
    return results(client) == [(text.upper().encode(), "matched") for text in TEXTS]


@slow
def test_the_client_is_killed_at_each_step(world):
    world.open()
    server, me = world.http["server"], world.address["client"]
    traps = [
        *around(world.rpc["client"], "submitMetered"),
        server.trap(asking(messages.PIECES), after=True),
        server.trap(asking(messages.BILL), after=True),
        server.trap(asking(messages.ITEMS), after=True),
    ]
    # The auditor would hand the outputs over while the server's answer is held.
    auditor, is_fetching = world.http["auditor"], asking(messages.BILL, me)
    auditor.fault = lambda request: None if is_fetching(request) else request.forward()

    def start():
        return world.submit(*TEXTS, bundle=1000)

    assert right(kill_at(traps, start(), start)) and world.steps() == ONE_BUNDLE


@slow
def test_a_client_that_is_away_for_a_day_gets_every_output_though_the_server_has_gone(world):
    _, server = world.open()
    world.rpc["auditor"].fault = lambda r: None if estimating("verdict")(r) else r.forward()
    paths = [world.folder / f"{n}.txt" for n in range(len(TEXTS))]
    for path, text in zip(paths, TEXTS, strict=True):
        path.write_text(text)
    words = "submit", "upper-v1", *paths, "--json"
    leaving = world.run("client", *words, "--detach", bundle=1000, **world.peers)
    assert leaving.json()["jobs"] and "while the auditor surely keeps" in leaving.err
    world.rpc["auditor"].heal()
    assert world.wait_for(AuditClosed).outcome == "matched"
    server.kill()
    world.idle(24 * HOUR)

    assert right(world.run("client", "submit", "--resume", "--json", **world.peers))
    assert holds(world, b"ITEM 7")


@slow
@pytest.mark.parametrize("outcome", ["void", "slashed"])
def test_the_client_holds_no_output_of_a_bundle_that_was_not_matched(world, outcome):
    world.open()
    if outcome == "void":
        world.rpc["auditor"].fault = lambda r: None if estimating("verdict")(r) else r.forward()
    else:
        world.http["auditor"].fault = lambda r: None if r.path == messages.AUDIT else r.forward()
    client = world.submit(*TEXTS, bundle=1000)
    world.wait_for(AuditOpened)
    world.idle(HOUR + 10 if outcome == "void" else HOUR * 4 // 5)

    assert results(client, 1) == [(None, outcome)] * len(TEXTS)
    assert holds(world, b"item 7") and not holds(world, b"ITEM 7")
