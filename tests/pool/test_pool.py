"""What a pool does beyond the standard's contract."""

import decimal
import itertools
import json
import os
import re
import threading
from concurrent.futures import wait

import pytest

import bondwork
from bondwork import BondworkError, DoubtfulResults, PoolExecutor, Program
from bondwork._client.api import session
from bondwork._client.api.jobs import Jobs
from bondwork._client.pool import buying, calls, progress
from bondwork._client.pool.gathering import Gathered
from bondwork._local.cheat import CheatingRunner
from bondwork._programs.prepared import Prepared
from bondwork._work.spec import MAX_INPUT
from tests.pool import functions
from tests.pool.functions import add, apply, largest, look_up, noted, shifted, typo
from tests.support.commands import bondwork as run


def test_submit_returns_before_any_trial_and_copies_its_arguments(pool, monkeypatch):
    may_try, trial = threading.Event(), Prepared.trial
    monkeypatch.setattr(Prepared, "trial", lambda *args: may_try.wait() and trial(*args))
    table, futures = [0], []
    for number in range(60):
        table[0] = number
        futures.append(pool.submit(look_up, table, 0))
    assert not any(future.done() for future in futures)
    may_try.set()
    assert [future.result() for future in futures] == list(range(60))
    assert len({future.receipt.task for future in futures}) <= 3
    assert any(future.receipt.audited for future in futures)


def test_a_job_is_prepared_under_the_settings_of_the_thread_that_submitted_it():
    import sklearn

    seen = []
    with decimal.localcontext(prec=5), sklearn.config_context(transform_output="pandas"):
        gathered = Gathered(Program(add), 0, 0)
    gathered.as_caller(lambda: seen.extend([decimal.getcontext().prec, sklearn.get_config()]))
    assert seen[0] == 5 and seen[1]["transform_output"] == "pandas"


def test_lambdas_of_a_loop_share_a_bundle(pool):
    futures = [pool.submit(lambda n=n: n * n) for n in range(30)]
    assert [future.result() for future in futures] == [n * n for n in range(30)]
    assert len({future.receipt.task for future in futures}) <= 2


@pytest.mark.parametrize("shape", [lambda t, n: (t, n), lambda t, n: ((t, n),)])
def test_a_shared_argument_is_packed_once_even_inside_another(shape):
    table = bytes(range(256)) * 1024
    found = [calls.capture(n, look_up, shape(table, n), {}) for n in range(50)]
    gathered = Gathered(Program(look_up), 0, 0)
    assert sum(gathered.add(call, None) for call in found) < len(table)
    packed = calls.pack(found, Program(look_up), None, ())
    assert [*packed.program.files.values()] == [table] and max(map(len, packed.inputs)) < 500
    alone = calls.pack(found[:1], Program(look_up), None, packed.large)
    assert alone.program.files == packed.program.files


def test_a_shared_argument_may_be_larger_than_an_input(pool):
    table = bytes(range(256)) * (MAX_INPUT // 256 + 1)
    assert list(pool.map(look_up, itertools.repeat(table), [3, 260, -1])) == [3, 4, 255]


@pytest.mark.slow
def test_an_endless_map_buys_a_window_and_stops_when_it_is_left(market, capsys):
    numbers = itertools.count()
    with PoolExecutor() as pool:
        for value in pool.map(add, numbers, buffersize=20):
            if value == 49:
                break
    taken, summary = next(numbers), pool.summary()
    assert 50 <= summary.outputs <= summary.tasks <= taken <= 70
    assert capsys.readouterr().err == f"Bondwork: {summary}\n"


def test_a_begun_map_that_outlives_its_pool_raises_where_it_was_cut_off(market):
    with PoolExecutor() as pool:
        values = pool.map(add, itertools.count(), buffersize=4)
        assert next(values) == 0
    assert list(itertools.islice(values, 3)) == [1, 2, 3]
    with pytest.raises(RuntimeError, match="inside the `with` block"):
        next(values)


def test_a_quote_is_free_and_near_the_price_and_the_cap_holds_for_the_whole_pool(market):
    with PoolExecutor(tolerance=0.2) as pool:
        quote = pool.quote(add, range(100))
        assert pool.summary().tasks == 0 and quote.tasks == 100 and 0.1 < quote.bound < 0.2
        assert re.match(r"100 tasks would cost about .* roughly \d+ s\. With 99%", str(quote))
    with PoolExecutor(tolerance=0.2, max_spend=quote.reserve * 3 // 2) as pool:
        assert sum(pool.map(add, range(100))) == 4950
        assert pool.summary().spent == pytest.approx(quote.price, rel=0.2)
        assert pool.summary().bound < 0.2
        with pytest.raises(BondworkError, match=r"the job may cost .* over"):
            list(pool.map(add, range(100)))


def test_a_typo_or_a_difference_from_this_machine_raises_for_free(market, caplog):
    with PoolExecutor() as pool:
        futures = [pool.submit(typo, n) for n in range(200)]
        assert all(type(future.exception()) is AttributeError for future in futures)
        assert "nothing was bought" in futures[1].exception().__notes__[0]
        with pytest.raises(BondworkError, match=r"^largest\(0\) gives .* 32-bit"):
            list(pool.map(largest, range(50)))
    assert pool.summary().tasks == 0 and "going on" not in caplog.text


def test_a_program_brings_its_files_and_what_a_call_prints_or_writes_comes_back(pool, capsys):
    future = pool.submit(Program(noted, files={"prefix": b"no. "}), 4)
    assert future.result() == 4 and future.files == {"note": b"no. 4"}
    assert "at 4\n" in capsys.readouterr().err


def test_progress_has_the_rate_the_time_left_and_the_money(capsys, advance):
    line = progress.Progress(True, lambda: 1000, "{} wei".format)
    line.show()
    advance(100)
    line.count(200, 55)
    line.show()
    text = "Bondwork: 200 of 1,000 calls, 2.0 a second, about 7 min left, 55 wei spent"
    line.count(800, 1)
    line.show()
    assert capsys.readouterr().err == f"\r{text}\r{' ' * len(text)}\r"


@pytest.mark.slow
def test_a_cheat_is_caught_at_the_defaults_and_its_earlier_values_raise_from_then_on(monkeypatch):
    with bondwork.local(node="anvil", cheat=0.3), PoolExecutor() as reader:
        with monkeypatch.context() as honest:
            honest.setattr(CheatingRunner, "_luck", lambda *_: None)
            values, pool = reader.map(add, range(200)), PoolExecutor()
            futures = [pool.submit(add, n) for n in range(200)]
            assert [future.result() for future in futures] == list(range(200))
            assert list(itertools.islice(values, 199)) == list(range(199))
        wait([pool.submit(add, n) for n in range(200)])
        assert pool.summary().slashed
        for future in futures:
            assert isinstance(future.exception(), DoubtfulResults) != future.receipt.audited
        with pytest.raises(DoubtfulResults):
            next(future for future in futures if not future.receipt.audited).result()
        with pytest.raises(DoubtfulResults):
            pool.shutdown()
        # The other pool of this key hears of it too.
        with pytest.raises(DoubtfulResults):
            reader.shutdown()
        with pytest.raises(DoubtfulResults):
            list(values)


def test_the_executor_and_the_command_choose_too_and_a_dry_run_is_free(market, tmp_path):
    ranges = [f"0 {n}" for n in range(100)]
    with bondwork.Executor(bundle="auto", fuel=10**6) as executor:
        assert all(it.receipt.item is not None for it in executor.map("primes-v1", ranges))
        assert executor.submit("primes-v1", "0 10").result().receipt.item is None
    assert executor.summary().bound < 0.06
    for number, text in enumerate(ranges):
        (tmp_path / str(number)).write_text(text)
    words = "submit", "primes-v1", *tmp_path.iterdir(), "--fuel", "1e6", "--out", tmp_path / "out"
    before = run("status", "--json").out
    found = json.loads(run(*words, "--bundle", "auto", "--dry-run", "--json").out)
    assert found["tasks"] == 100 and found["bound"] < 0.05 and found["price"] and found["seconds"]
    assert "no bound" in run(*words, "--dry-run").out
    assert run("status", "--json").out == before and not (tmp_path / "out").exists()


def test_a_bad_setting_is_named_as_the_keyword_that_gave_it(market):
    with pytest.raises(BondworkError, match=r"^max_spend: '1 ehter' has the unknown unit"):
        PoolExecutor(max_spend="1 ehter")


def test_the_summary_after_ctrl_c_says_that_it_is_not_the_whole_price(monkeypatch, capsys):
    may_go_on = threading.Event()
    monkeypatch.setattr(CheatingRunner, "_luck", lambda *_: may_go_on.wait(60) and None)
    monkeypatch.setattr(Jobs, "cancel", lambda *_: None)  # The server has begun.
    with bondwork.local(node="anvil", cheat=0.3):
        with pytest.raises(KeyboardInterrupt), PoolExecutor() as pool:
            future = pool.submit(add, 1)
            while not pool.summary().tasks:
                assert not wait([future], timeout=0.05).done
            raise KeyboardInterrupt
        pool.shutdown()
        may_go_on.set()
    assert f"Bondwork: {pool.summary()} Open tasks may cost more.\n" in capsys.readouterr().err


def test_in_a_forked_child_open_futures_and_maps_raise_at_once(pool):
    begun = pool.map(add, itertools.count(), buffersize=1)
    assert next(begun) == 0
    future = pool.submit(add, 1, 2)
    if not (child := os.fork()):
        try:
            assert "across a fork" in str(future.exception(0))
            with pytest.raises(BondworkError, match="across a fork"):
                next(begun)
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0 and future.result() == 3


@pytest.mark.parametrize("way", ["shutdown", "timeout"])
def test_a_job_that_is_given_up_while_it_is_being_placed_is_not_bought(market, monkeypatch, way):
    is_placing, may_go_on = threading.Event(), threading.Event()
    monkeypatch.setattr(
        buying, "require_parties_gas", lambda *_: is_placing.set() or may_go_on.wait()
    )
    with PoolExecutor() as pool:
        values = pool.map(add, range(20), timeout=0)
        futures = [] if way == "timeout" else [pool.submit(add, 1)]
        assert is_placing.wait(120)
        if futures:
            pool.shutdown(wait=False, cancel_futures=True)
        else:
            with pytest.raises(TimeoutError):
                next(values)
        may_go_on.set()
    assert pool.summary().tasks == 0 and all(future.cancelled() for future in futures)


def test_a_dry_run_starts_no_client_that_would_settle_earlier_tasks(market, monkeypatch, tmp_path):
    started = []
    monkeypatch.setattr(session.Client, "__init__", lambda *given: started.append(given))
    (tmp_path / "in").write_text("0 10")
    assert "would cost" in run("submit", "primes-v1", tmp_path / "in", "--dry-run").out
    assert not started


def test_a_call_has_the_variables_that_its_functions_had_at_submit(pool, monkeypatch):
    futures, enclosing = [], []
    for number in range(12):
        monkeypatch.setattr(functions, "SCALE", number)
        monkeypatch.setitem(functions.OPTIONS, "shift", -number)
        futures.append(pool.submit(shifted, 10))
        enclosing.append(pool.submit(lambda: number))  # noqa: B023
    monkeypatch.undo()
    assert [future.result() for future in futures] == [9 * n for n in range(12)]
    assert [future.result() for future in enclosing] == list(range(12))
    assert len({future.receipt.task for future in futures}) <= 2


def test_a_variable_that_changes_during_the_trials_is_no_difference(pool, monkeypatch):
    trial = Prepared.trial
    monkeypatch.setattr(functions, "SCALE", 17)
    monkeypatch.setattr(Prepared, "trial", lambda *args: functions.set_scale(0) or trial(*args))
    assert pool.submit(functions.scaled, 2).result() == 34


def test_a_function_that_cannot_be_sent_fails_only_the_calls_that_have_it(pool):
    numbers = (n for n in [1])
    given = [add, lambda n: next(numbers), abs, eval("lambda n: n"), add]
    futures = [pool.submit(apply, function, 3) for function in given]
    assert [future.result() for future in futures[::2]] == [3, 3, 3]
    assert all("cannot send" in str(future.exception()) for future in futures[1::2])


def test_a_quote_says_so_if_a_trial_was_stopped(pool, monkeypatch):
    assert not pool.quote(sum, [range(10**4)] * 50).caveat
    monkeypatch.setattr("bondwork._programs.prepared.FUEL_PER_SECOND", 10**6)
    assert "may be much higher" in str(pool.quote(sum, [range(10**5)] * 50))


def test_a_call_has_the_attributes_that_its_function_named_at_submit(pool, monkeypatch):
    class Settings:
        shift = 0

    box, futures = functions.Box(0), []
    for number in range(8):
        Settings.shift, box.size = number, 10 * number
        monkeypatch.setattr(functions, "SCALE", 100 * number)
        futures.append(pool.submit(lambda: Settings.shift + box.size + functions.scaled(1)))
    assert [future.result() for future in futures] == [111 * n for n in range(8)]
