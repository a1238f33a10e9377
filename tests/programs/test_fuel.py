from dataclasses import replace

import pytest

from bondwork import BondworkError
from bondwork._programs import fuel
from bondwork._programs.outputs import error_of
from bondwork._python.runtimes.catalogue import PYTHON
from bondwork._sandbox.execute import execute
from bondwork._work.spec import MAX_FUEL, Work
from tests.python.running import blobs, call, prepared


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_samples_are_the_ends_the_middle_and_the_largest():
    assert fuel.pick_samples([]) == []
    assert fuel.pick_samples([5, 5, 5]) == [0, 1, 2]
    assert fuel.pick_samples([1, 1, 9, 1, 1, 1, 9, 1, 1, 1]) == [0, 2, 5, 9]


def test_the_margin_is_rounded_up_and_stays_a_valid_limit():
    limits = [fuel.with_margin(used) for used in (0, 411, 10**6, MAX_FUEL)]
    assert limits == [1, 1300, 3 * 10**6, MAX_FUEL]
    assert fuel.with_margin(10, spare=1000) == 1100


def test_few_inputs_of_a_loop_are_tried_and_longer_ones_are_among_them():
    def tried(sizes):
        arrivals, found = fuel.Arrivals(), []
        for number, size in enumerate(sizes, 1):
            if chosen := arrivals.is_worth_trying(size):
                found.append(number)
            arrivals.note(size, chosen)
        return found

    assert tried([3] * 20 + [4] * 20) == [1, 2, 3, 4, 8, 16, 21, 32]
    assert len(tried(range(100, 10_100))) < 40


def spin(n):
    return 1 / n + sum(range(n))


def test_auto_fuel_covers_the_dearest_sample_and_an_exception_that_none_raised():
    ready = prepared(spin)
    small, large = ready.encode(1), ready.encode(10**6)
    limits = ready.limits(lambda: [large, small])
    used = ready.trial(large).fuel
    assert ready.is_auto and 3 * used < limits.fuel < 4 * used
    least = ready.limits(lambda: [small])
    failed = execute(Work(ready.code, ready.encode(0), least), blobs())
    assert "ZeroDivisionError" in error_of(failed)
    assert [ready.limits_for_next(data) for data in (small, large, small)] == [
        least,
        limits,
        limits,
    ]


def test_a_number_needs_no_trial_and_auto_suits_any_program():
    assert prepared(spin, fuel=5).limits(lambda: 1 / 0).fuel == 5
    ready = prepared("primes-v1", fuel="AUTO")
    assert ready.limits(lambda: [b"0 0"]).fuel == 300_000


def test_a_trial_that_runs_out_is_the_last_and_leads_to_a_higher_limit(monkeypatch, caplog):
    monkeypatch.setitem(vars(PYTHON), "limits", replace(PYTHON.limits, fuel=10**9))
    ready = prepared(lambda n: sum(range(n)))
    limits, use = ready.sized(lambda: [ready.encode(10**9), ready.encode(1)])
    assert limits.fuel > 3 * 10**9 and use.fuel > 10**9
    assert "still running after 1,000,000,000 fuel" in caplog.text


def test_a_trial_that_runs_out_of_automatic_fuel_is_not_repeated_or_called_a_failure(
    monkeypatch, caplog
):
    monkeypatch.setitem(vars(PYTHON), "limits", replace(PYTHON.limits, fuel=10**9))
    ready = prepared(lambda n: sum(range(n + 1)), check_native=False)
    first, other = ready.encode(10**9), ready.encode(10**9 + 1)
    ready.sized(lambda: [first])
    assert ready.examine([first], 1, list).tried == 0
    assert ready.examine([other], 1, list).tried == 1 and "is paid for too" not in caplog.text


def test_a_trial_that_shows_the_job_would_fail_refuses_it():
    for function, settings, reason in (
        (lambda n: "x" * 99, {"output_size": 50}, "output-too-large"),
        (lambda n: n, {"memory": "1 MiB"}, "out-of-memory"),
        (lambda n: __import__("torch"), {}, "needs the module torch"),
    ):
        ready = prepared(function, **settings)
        with pytest.raises(BondworkError, match=reason):
            ready.limits_for_next(ready.encode(1))


def test_a_refusal_names_a_limit_that_works_and_shows_the_log():
    def wordy(n):
        print("so far", flush=True)
        return b"x" * n

    def refusal(size, **settings):
        ready = prepared(wordy, check_native=False, **settings)
        with pytest.raises(BondworkError, match="Its log ends with 'so far'") as refused:
            ready.limits_for_next(ready.encode(size))
        return str(refused.value)

    assert "No output may pass 16 MiB" in refusal(17 << 20)
    assert "`output-size` at 5KiB" in refusal(5000, output_size=100)
    assert call(wordy, 5000, output_size="5KiB") == b"x" * 5000


def test_a_task_that_is_denied_memory_is_told_how_much_is_enough():
    def remedy(size):
        ready = prepared(lambda n: len(bytes(n)), memory="256MiB")
        return ready.remedy(data := ready.encode(size), ready.trial(data))

    assert remedy(1) == "" and remedy(300 << 20).endswith("`memory` at 512MiB")
    assert remedy(2040 << 20).startswith("No task may have more than 2,048 MiB")


def test_a_trial_that_takes_long_says_so(monkeypatch, capsys):
    ready = prepared(spin)
    ready.trial(ready.encode(1))
    assert "still running" not in capsys.readouterr().err
    monkeypatch.setattr("bondwork._programs.prepared._LONG_SECONDS", 0)
    ready.trial(ready.encode(10**6))
    assert "a free trial of spin is still running" in capsys.readouterr().err
