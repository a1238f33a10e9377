"""The runtime python-scientific. Compiling it takes minutes, so all of this is in the deep tier."""

import numpy as np
import pytest

from bondwork import BondworkError
from bondwork._programs.outputs import error_of
from bondwork._runners.opening import open_runner
from bondwork._sandbox.execute import execute
from bondwork._work.spec import Work
from tests.python import scientific_samples
from tests.python import test_functions as cases
from tests.python.running import blobs, call, output, prepared, refusal
from tests.python.test_determinism import look
from tests.python.test_images import values

pytestmark = [pytest.mark.deep, pytest.mark.timeout(3600)]
SCIENTIFIC = {"runtime": "python-scientific"}
WEIGHTS = np.array([0.1, 0.2, 0.7])


def test_any_scientific_value_comes_back_equal_and_of_the_same_type():
    values = [value for seed in range(3) for value in scientific_samples.everything(seed)]
    for got, wanted in zip(call(lambda same: same, values, **SCIENTIFIC), values, strict=True):
        scientific_samples.assert_same(got, wanted)


def test_models_predict_there_as_here_and_come_back_fitted():
    rows, models = scientific_samples.models()
    wanted = [list(model.predict(rows)) for model in models]

    def refit(given):
        answers = [list(model.predict(rows)) for model in (*models, *given)]
        return answers, [model.fit(rows, wanted[1]) for model in given]

    answers, fitted = call(refit, models, trust_models=True, **SCIENTIFIC)
    assert answers == 2 * wanted
    for got, model in zip(fitted, models, strict=True):
        assert type(got) is type(model)
        assert got.score(rows, wanted[1]) == pytest.approx(model.score(rows, wanted[1]), abs=0.2)


def test_an_array_that_a_function_uses_travels_and_arithmetic_is_this_machines():
    def weigh(rows):
        return np.sqrt(rows) * WEIGHTS / 3

    rows = np.random.default_rng(0).random((100, 3))
    assert np.array_equal(call(weigh, rows, **SCIENTIFIC), weigh(rows))


@pytest.mark.parametrize(
    "function",
    [cases.constants, cases.classes, cases.libraries, cases.decorated, cases.local_class(4)],
)
def test_functions_travel_as_they_do_to_the_other_runtime(function):
    assert call(function, 3, **SCIENTIFIC) == function(3)


def test_a_script_and_its_exception(project):
    project({"sum.py": "import sys, numpy\nprint(numpy.loadtxt(sys.stdin).sum())\n"})
    assert call("sum.py", "1 2 3", **SCIENTIFIC) == b"6.0\n"
    traceback = error_of(output("sum.py", "x", **SCIENTIFIC))
    assert 'last):\n  File "sum.py", line 2, in <module>\n' in traceback


def test_a_package_that_is_missing_or_does_not_load_is_named(project):
    project({"a.py": "import torch", "b.py": "import matplotlib"})
    assert "the module torch, which the runtime python-scientific" in refusal("a.py", **SCIENTIFIC)
    assert "import matplotlib: " in refusal("b.py", **SCIENTIFIC)


def test_workers_with_other_hash_seeds_and_locales_agree(monkeypatch):
    def draw(n):
        return look(n), np.random.rand(), np.linalg.inv(np.random.default_rng().random((20, 20)))

    ready = prepared(draw, fuel=10**11, **SCIENTIFIC)
    work = Work(ready.code, ready.encode(1), ready.limits(list))
    expected = execute(work, blobs())
    assert expected.status == "ok", error_of(expected)
    for seed, locale in ("1", "C"), ("2", "tr_TR.UTF-8"):
        monkeypatch.setenv("PYTHONHASHSEED", seed)
        monkeypatch.setenv("LC_ALL", locale)
        with open_runner(1, None, blobs()) as runner:
            assert runner.submit(work).result() == expected


def test_packages_are_imported_once_and_each_task_draws_its_own_numbers():
    def draw(n):
        from sklearn.linear_model import LogisticRegression
        from sympy.core.random import random

        return (
            LogisticRegression(C=n).C,
            np.random.rand(),
            np.random.default_rng().random(),
            random(),
        )

    ready = prepared(draw, fuel=10**9, **SCIENTIFIC)  # The imports take over ten times as much.
    one, other, again = values(ready, 1, 2, 1)
    assert one == again and all(mine != theirs for mine, theirs in zip(one, other, strict=True))


def test_a_sum_that_wraps_round_is_warned_of_and_one_that_fits_is_not():
    ready = prepared(lambda count: int(np.arange(count).sum()), fuel=10**9)
    small, large = (ready.examine_next(ready.encode(n)).warnings for n in (9, 90_000))
    assert not small and "4049955000" in large[0] and "ask numpy for int64" in large[0]


def test_an_input_picks_the_runtime_that_it_needs():
    frame = scientific_samples.pd.DataFrame({"size": [1, 2]})
    assert call(lambda table: table["size"].sum(), frame) == 3
    with pytest.raises(BondworkError, match="python-scientific"):
        call(len, frame, runtime="python")


def test_the_options_of_the_scientific_packages_go_along():
    pd, sklearn = map(pytest.importorskip, ("pandas", "sklearn"))

    def show(n):
        frame = pd.DataFrame({"a": [1 / n]})
        return str(np.array([1 / n])), str(frame), sklearn.get_config()["transform_output"]

    with (
        np.printoptions(precision=2),
        pd.option_context("display.precision", 3),
        sklearn.config_context(transform_output="pandas"),
    ):
        assert call(show, 3) == show(3) == ("[0.33]", "       a\n0  0.333", "pandas")
