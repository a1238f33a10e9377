"""What a client does about a server that makes results up."""

import concurrent.futures
from pathlib import Path
from unittest.mock import Mock, patch

import pytest

import bondwork
from bondwork._client.api.jobs import Jobs
from tests.support.cheating_market import Gate, is_right, new_stage
from tests.support.commands import bondwork as run
from tests.support.processes import until

slow = pytest.mark.slow
TASKS = 100
INPUTS = [f"0 {n}" for n in range(TASKS)]
# Under this fund a task is drawn about 1 time in 5, so a cheat is all but certain to be caught.
SMALL_STAKE = {"max_stake": 1}
# A task that costs a few wei is never drawn in practice, so only a challenge audits it.
NEVER_DRAWN = {"max_stake": "none", "base_price": 1, "fuel_price": 1}
# All that is sent together is released together, so the first verdict comes after all are paid.
ONE_RELEASE = NEVER_DRAWN | {"policy": "static"}
# This tolerance challenges so many of the tasks.
TOLERANCE, SAMPLE = 0.05, 59


@pytest.fixture
def stage(anvil, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with new_stage(anvil) as stage:
        for name, value in stage.settings.items():
            monkeypatch.setenv(f"BONDWORK_{name.upper()}", str(value))
        yield stage


def submit(*words, inputs=INPUTS):
    for n, text in enumerate(inputs):
        Path(f"in{n}").write_text(text)
    ran = run("submit", "primes-v1", *(f"in{n}" for n in range(len(inputs))), *words, "--json")
    report = ran._replace(status=0).json
    for text, task in zip(inputs, report["tasks"], strict=True):
        path = Path(task["output"])
        task["is_wrong"] = path.exists() and not is_right(text, path.read_bytes())
    return ran, report


def test_after_a_slash_every_wrong_output_is_named_and_the_server_is_remembered(stage, caplog):
    cheat = stage.server(cheat=1, **ONE_RELEASE)
    ran, report = submit("--server", cheat.url, "--tolerance", TOLERANCE)
    wrong = [task for task in report["tasks"] if task["is_wrong"]]
    assert ran.status == 1 and "do not trust" in caplog.text
    assert len(wrong) == TASKS - SAMPLE and all(task["doubtful"] for task in wrong)
    assert (report["summary"]["doubtful"], report["summary"]["bound"]) == (len(wrong), None)
    status = run("status", "--json").json
    assert status["caught"] == [cheat.address]
    assert status["summaries"][report["jobs"][0]] == report["summary"]

    ran, report = submit("--server", cheat.url, inputs=INPUTS[:5])
    assert ran.status == 0 and report["summary"]["slashed"] == 5
    assert "times under this auditor" in caplog.text and "caught before" in caplog.text
    refused = run("submit", "primes-v1", "in0", "--server", cheat.url, "--on-slash", "stop")
    assert "bondwork forgive" in refused.refusal
    assert run("forgive", cheat.address).status == 0
    assert run("status", "--json").json["caught"] == []


def test_with_an_honest_second_server_all_outputs_end_up_right(stage):
    cheat, honest = stage.server(cheat=1, **ONE_RELEASE), stage.server(**NEVER_DRAWN)
    # Each gets half of the tasks, so the sample must reach the cheat.
    ran, report = submit("--server", cheat.url, "--server", honest.url, "--tolerance", TOLERANCE)
    assert ran.status == 0 and not any(task["is_wrong"] for task in report["tasks"])
    receipts = [task["receipt"] for task in report["tasks"]] + report["replaced"]
    assert report["replaced"] and report["summary"]["doubtful"] == 0
    assert stage.client_gain() == sum(r["slashed"] - r["wage"] - r["audit_fee"] for r in receipts)


@slow
def test_ignore_plays_the_papers_game(stage):
    cheat = stage.server(cheat=1, **SMALL_STAKE)
    ran, report = submit("--server", cheat.url, "--on-slash", "ignore")
    assert ran.status == 0 and report["summary"]["doubtful"] > TASKS / 2


@slow
def test_a_tolerance_is_priced_first_and_catches_a_server_that_the_draw_would_miss(stage):
    lots = ("--max-lot", 128, "--tolerance", TOLERANCE)
    ran, report = submit("--server", stage.server().url, *lots)
    assert f"is for {SAMPLE} challenges" in ran.err.splitlines()[0]
    assert report["summary"]["bound"] < TOLERANCE and report["summary"]["confidence"] == 0.99

    # With four times the share that is tolerated, it is missed less than once in a million runs.
    ran, report = submit("--server", stage.server(cheat=0.2).url, *lots, "--out", "again")
    assert report["summary"]["slashed"]
    assert all(task["doubtful"] for task in report["tasks"] if task["is_wrong"])


def test_python_cannot_miss_a_doubtful_result(stage):
    cheat = stage.server(cheat=1, **ONE_RELEASE)
    with bondwork.Executor(cheat.url, tolerance=TOLERANCE) as executor:
        results = []
        with pytest.raises(bondwork.DoubtfulResults) as error:
            results.extend(executor.map("primes-v1", INPUTS))
    wrong = [n for n, result in enumerate(results) if not is_right(INPUTS[n], result.output)]
    assert (len(results), len(wrong)) == (TASKS, TASKS - SAMPLE)
    assert [(doubt.index, doubt.redone) for doubt in error.value.doubts] == [
        (n, None) for n in wrong
    ]
    assert all(results[n].doubtful for n in wrong)
    assert executor.summary().doubtful == len(wrong)


def test_a_result_that_was_handed_out_before_the_slash_is_redone_and_told_of(stage):
    # The dear server is only a last resort.
    cheat = stage.server(cheat=1, **NEVER_DRAWN)
    servers = [cheat.url, stage.server(base_price="0.001 ether").url]
    executor = bondwork.Executor(servers, fuel=10**6)
    given = executor.submit("primes-v1", "0 100").result()
    assert not given.doubtful and given.output != b"25\n"
    with bondwork.Executor(servers, fuel=10**6, challenge=1) as another:
        assert another.submit("primes-v1", "0 10").result().receipt.outcome == "slashed"

    with pytest.raises(bondwork.DoubtfulResults) as error:
        executor.shutdown()
    (doubt,) = error.value.doubts
    assert (doubt.result.output, doubt.redone.output) == (given.output, b"25\n")


def test_max_spend_caps_an_executors_whole_life(stage):
    with bondwork.Executor(stage.server().url, fuel=10**9, max_spend="0.012 ether") as executor:
        with pytest.raises(bondwork.BondworkError, match="and earlier ones"):
            for _ in range(20):
                executor.submit("primes-v1", "0 10").result()
        assert 0 < executor.summary().spent == -stage.client_gain() <= 12 * 10**15


def test_a_future_can_be_cancelled_until_the_server_starts_it(stage, monkeypatch):
    monkeypatch.setattr("bondwork._client.api.futures._ANSWER_SECONDS", 120)
    gate = Gate()
    with bondwork.Executor(stage.server(runner=gate).url) as executor:
        started = executor.submit("primes-v1", "0 10")
        until(lambda: gate.started)
        futures = [executor.submit("primes-v1", "0 10") for _ in range(11)]
        with concurrent.futures.ThreadPoolExecutor() as pool, gate:
            assert futures[-1].cancel()
            until(lambda: sum(t.state == "delivered" for t in tries(executor)) == 11)
            assert futures[-2].cancel() and futures[-2].cancelled()
            shut_down = pool.submit(executor.shutdown, cancel_futures=True)
            concurrent.futures.wait(futures, timeout=120)
        shut_down.result()
    assert all(future.cancelled() for future in futures)
    receipt = started.result().receipt
    assert -stage.client_gain() == receipt.wage + receipt.audit_fee


def test_ctrl_c_cancels_the_map_of_an_executor_that_lives_on(stage, monkeypatch):
    executor = bondwork.Executor(stage.server(runner=(gate := Gate())).url)
    results = executor.map("primes-v1", INPUTS)
    with gate:
        with monkeypatch.context() as patching, pytest.raises(KeyboardInterrupt):
            patching.setattr(executor._session, "wait_for", Mock(side_effect=KeyboardInterrupt))
            next(results)
        until(lambda: sum(t.state == "cancelled" for t in tries(executor)) >= TASKS - 1)
    executor.shutdown()
    assert executor.summary().outputs <= 1


def tries(executor):
    with executor._session.jobs.reading() as store:
        jobs = store.jobs.of_session(executor._session.jobs.session)
    return executor._session.jobs.every_try(jobs)


def test_no_future_outlives_a_client_that_died(stage, monkeypatch):
    executor = bondwork.Executor(stage.server().url)
    monkeypatch.setattr("bondwork._client.engine.client.Client._reveal", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        executor.submit("primes-v1", "0 10").result(timeout=60)
    with pytest.raises(ZeroDivisionError):
        executor.submit("primes-v1", "0 10")
    executor.shutdown(wait=False)


@slow
def test_a_total_budget_and_a_column_of_budgets_reach_the_chain(stage):
    Path("in").write_text("0 10")
    server = ("--server", stage.server().url, "--json")
    Path("job.csv").write_text(
        "program,input,output,fuel\nprimes-v1,in,a,1e6\nprimes-v1,in,b,1e9\n"
    )
    assert run("submit", "--job", "job.csv", "--total-budget", "0.005ether", *server).status == 0
    small, large = stage.budgets()
    assert 5 * 10**15 - 2 <= small + large <= 5 * 10**15
    assert large / small == pytest.approx(1100 / 101)

    Path("job.csv").write_text("program,input,budget\nprimes-v1,in,0.003 ether\n")
    assert run("submit", "--job", "job.csv", *server).status == 0
    assert stage.budgets()[2:] == [3 * 10**15]


def test_a_map_that_is_never_read_to_its_end_still_tells_of_what_it_gave(stage):
    cheat = stage.server(cheat=1, **NEVER_DRAWN)
    executor = bondwork.Executor(cheat.url, fuel=10**6)
    results = executor.map("primes-v1", INPUTS[:5])
    until(lambda: executor.summary().outputs == 5)
    assert not any(next(results).doubtful for _ in range(2))
    with bondwork.Executor(cheat.url, fuel=10**6, challenge=1) as another:
        another.submit("primes-v1", "0 10").result()

    assert next(results).doubtful
    with pytest.raises(bondwork.DoubtfulResults) as error:
        executor.shutdown()
    assert [doubt.index for doubt in error.value.doubts] == [0, 1, 2]


def catch(stage, server):
    with stage.executor(server, fuel=10**6, challenge=1) as another:
        assert another.submit("primes-v1", "0 10").result().receipt.outcome == "slashed"


def first_choice_and_standby(stage, standby_cheats):
    dearer = NEVER_DRAWN | {"base_price": 3, "fuel_price": 3}
    return stage.server(cheat=1, **NEVER_DRAWN), stage.server(cheat=standby_cheats, **dearer)


@slow
def test_a_redone_result_is_told_of_if_its_own_server_is_caught(stage):
    first, standby = first_choice_and_standby(stage, standby_cheats=1)
    executor = stage.executor(first, standby, fuel=10**6)
    results = executor.map("primes-v1", ["0 100"])
    given = next(results)
    catch(stage, first)
    # Both make up the same output, so the second seems to confirm the first.
    assert list(results) == []
    catch(stage, standby)

    with pytest.raises(bondwork.DoubtfulResults) as error:
        executor.shutdown()
    (doubt,) = error.value.doubts
    assert (doubt.index, doubt.result.output, doubt.redone) == (0, given.output, None)


@slow
@pytest.mark.parametrize("is_changed", [False, True])
def test_an_output_that_an_earlier_run_wrote_goes_if_it_proves_wrong(stage, is_changed):
    first, standby = first_choice_and_standby(stage, standby_cheats=0)
    Path("in").write_text("0 100000000")
    words = ("submit", "primes-v1", "in", "--fuel", 10**6)
    words += ("--server", first.url, "--server", standby.url)
    with patch.object(Jobs, "collected", side_effect=KeyboardInterrupt):
        run(*words)
    output = Path("out/in.out")
    assert output.read_bytes()
    if is_changed:
        output.write_text("the user's own")
    catch(stage, first)

    assert "out-of-fuel" in run(*words).out
    assert output.exists() == is_changed
