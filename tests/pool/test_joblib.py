"""Unchanged code gives its native results under the backend `bondwork`."""

import itertools
import subprocess
import sys

import joblib
import pytest
from joblib import Parallel, delayed

from bondwork import BondworkError, PoolExecutor
from bondwork._python.native.comparing import mismatches
from tests.pool.functions import TooBig, add, below_five

scientific = [pytest.mark.deep, pytest.mark.timeout(3600)]


def both(run, **settings):
    with joblib.parallel_config(backend="sequential"):
        native = run()
    with joblib.parallel_config(backend="bondwork", **settings):
        return run(), native


@pytest.mark.parametrize("order", ["bondwork, joblib", "joblib, bondwork"])
def test_the_backend_is_registered_in_either_order_and_loads_nothing(order):
    code = (
        f"import sys, {order}\n"
        "assert 'bondwork' in joblib.parallel.BACKENDS and 'bondwork._client' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_generator_an_exception_and_an_early_end(market, capsys):
    def run():
        calls = (delayed(add)(n, times=n) for n in range(50))
        return list(Parallel(n_jobs=-1, return_as="generator")(calls))

    ours, native = both(run)
    assert ours == native and "for 50 outputs" in capsys.readouterr().err
    with joblib.parallel_config(backend="bondwork", n_jobs=2):
        with pytest.raises(TooBig):
            Parallel(batch_size=2)(delayed(below_five)(n) for n in range(7))
        calls = (delayed(add)(n) for n in itertools.count())
        values = Parallel(return_as="generator", pre_dispatch=10)(calls)
        assert next(values) == 0
        with pytest.warns(UserWarning, match="tasks"):
            values.close()


@pytest.mark.filterwarnings("ignore:.*tasks")
def test_leaving_a_block_of_parallel_buys_none_of_what_its_generator_has_left(market, capsys):
    with joblib.parallel_config(backend="bondwork"):
        with Parallel(n_jobs=2, return_as="generator") as parallel:
            values = parallel(delayed(add)(n) for n in range(50))
        values.close()
    assert "for 50 outputs" not in capsys.readouterr().err


def test_max_spend_caps_all_the_calls_in_a_block(market):
    with PoolExecutor(tolerance=0.2) as pool:
        cap = pool.quote(add, range(100)).reserve * 3 // 2
    with joblib.parallel_config(backend="bondwork", n_jobs=-1, tolerance=0.2, max_spend=cap):
        assert sum(Parallel()(delayed(add)(n) for n in range(100))) == 4950
        with pytest.raises(BondworkError, match="the job may cost"):
            Parallel()(delayed(add)(n) for n in range(100))


def test_the_timings_of_scikit_learn_are_no_difference_but_its_scores_are():
    here = {"fit_time": 0.2, "score_time": 0.1, "test_scores": 0.9}
    assert not list(mismatches(here, here | {"fit_time": 0.0, "score_time": 0.0}))
    assert [it.place for it in mismatches(here, dict.fromkeys(here, 0.0))] == ["['test_scores']"]


def inner_sum(count):
    return sum(Parallel(n_jobs=2, prefer="threads")(delayed(abs)(-n) for n in range(count)))


def means(chunk):
    return chunk.groupby("kind")[["x", "y"]].mean()


@pytest.fixture
def frame():
    import numpy as np
    import pandas as pd

    chance = np.random.default_rng(0)
    table = pd.DataFrame(chance.normal(size=(300, 2)), columns=["x", "y"])
    return table.assign(kind=np.where(table.x + chance.normal(size=300) > table.y, "a", "b"))


class TestWithPackages:
    pytestmark = scientific

    def test_nested_parallelism_runs_in_line(self, market):
        ours, native = both(lambda: Parallel(n_jobs=2)(delayed(inner_sum)(n) for n in range(5)))
        assert ours == native

    def test_a_grid_search_and_a_cross_validation(self, market, frame, capsys):
        from sklearn.linear_model import LogisticRegression
        from sklearn.model_selection import GridSearchCV, cross_val_score
        from sklearn.pipeline import make_pipeline
        from sklearn.preprocessing import StandardScaler
        from sklearn.svm import SVC

        rows, kinds = frame[["x", "y"]], frame.kind

        def run():
            model = make_pipeline(StandardScaler(), SVC())
            grid = {"svc__C": [0.01, 1, 10], "svc__gamma": [0.1, 10]}
            search = GridSearchCV(model, grid, cv=3, n_jobs=-1).fit(rows, kinds)
            scores = cross_val_score(
                LogisticRegression(), rows, kinds, scoring="f1_macro", n_jobs=2
            )
            return search.best_params_, list(search.cv_results_["mean_test_score"]), list(scores)

        ours, native = both(run)
        printed = capsys.readouterr().err
        assert ours == native and "for 18 outputs" in printed and "for 5 outputs" in printed

    def test_a_group_by_in_chunks(self, market, frame):
        import pandas as pd

        def run():
            chunks = (frame[start : start + 50] for start in range(0, 300, 50))
            return pd.concat(Parallel(n_jobs=-1)(map(delayed(means), chunks)))

        pd.testing.assert_frame_equal(*both(run), check_exact=True)
