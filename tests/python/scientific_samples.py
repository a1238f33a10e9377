"""Makes seeded values of the scientific packages' types, and asserts that two are the same."""

from datetime import UTC, timedelta, timezone
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from scipy import sparse

RECORD = np.dtype([("a", "i1"), ("b", "f8", (2,)), ("c", [("d", "U2")])], align=True)


def arrays(rng):
    grid = rng.integers(0, 99, (3, 4))
    records = np.ones(3, RECORD)
    records["a"] = grid[:, 0]
    return [
        *(grid.astype(name) for name in ("?", ">i2", "u8", "f2", "c16", "S3", "U3", "T", "O")),
        *(grid.astype("M8[D]"), grid.astype("m8[15m]"), grid.T, grid[::2, ::2], np.empty((0, 3))),
        *(np.array(1.5, np.float32), np.array([[1], (2, "a"), None], object), records, records[0]),
        *(records.view(np.recarray), RECORD, np.dtype("f4"), np.float32, np.float64(rng.random())),
        *(np.bool_(True), np.str_(""), np.bytes_(b"a"), np.datetime64("NaT", "s"), np.int8(-1)),
        np.ma.masked_array(grid, grid > 50, fill_value=-1, hard_mask=True),
        *(np.ma.masked_array(grid / 2), np.ma.masked),
        *(sparse.csr_matrix(grid % 3), sparse.csc_array(grid % 2), sparse.coo_array(grid / 2)),
    ]


def generators(rng):
    seeds = np.random.SeedSequence(int(rng.integers(99))).spawn(2)[1]
    used = np.random.default_rng(seeds)
    used.spawn(1), used.integers(9, dtype="u4")
    (legacy := np.random.RandomState(3)).normal()
    kinds = np.random.MT19937, np.random.Philox, np.random.SFC64, np.random.PCG64DXSM
    return [seeds, used, legacy, *(np.random.Generator(kind(seeds)) for kind in kinds)]


def columns(rng):
    numbers = rng.integers(0, 9, 4)
    gaps = [None if n == numbers[0] else int(n) for n in numbers]
    texts = [None if n is None else f"é{n}" for n in gaps]
    hours = pd.date_range("2026-10-24 23:30", periods=4, freq="h", tz="UTC")
    dates = pd.to_datetime(gaps, unit="D")
    return [
        *(numbers, numbers / 3, numbers > 4, numbers.astype("u1"), dates, dates.as_unit("ms")),
        *(pd.array(gaps, name) for name in ("Int64", "UInt8", "Float32")),
        *(pd.array([True, None, False, True]), pd.array(texts, "string"), pd.array(texts, "str")),
        *(np.array(texts, object), np.array([Decimal(1), pd.NA, pd.NaT, (1,)], object)),
        *(pd.Categorical(texts), pd.Categorical(gaps, range(9, -1, -1), True), pd.cut(numbers, 2)),
        *(hours.tz_convert(zone) for zone in (UTC, "Europe/Lisbon", timezone(timedelta(hours=2)))),
        *(pd.to_timedelta(gaps, "s"), dates.to_period("M"), pd.interval_range(0, 4, closed="left")),
        pd.IntervalIndex.from_arrays(hours, hours + pd.Timedelta(1, "D")),
    ]


def indexes(rng):
    return [
        *(pd.Index(each, each.dtype, name="n", tupleize_cols=False) for each in columns(rng)),
        *(pd.RangeIndex(9, 1, -2, name=("a", 1)), pd.timedelta_range("1D", periods=4, freq="2D")),
        *(pd.date_range("2026", periods=4, freq=name) for name in ("B", "QS-FEB", "W-MON")),
        pd.MultiIndex.from_product([["a", None], range(2)], names=["x", None]),
    ]


def tables(rng):
    labels, cells = indexes(rng), columns(rng)
    series = [
        pd.Series(
            pd.Series(each, dtype=each.dtype).array,
            labels[rng.integers(len(labels))],
            each.dtype,
            n,
        )
        for n, each in enumerate(cells)
    ]
    frame = pd.DataFrame({n: pd.Series(each, dtype=each.dtype) for n, each in enumerate(cells)})
    frame.attrs["unit"] = "kg"
    square = pd.DataFrame(rng.random((4, 4)), labels[-1], ["a", "a", 1, None])
    late = pd.Timestamp("2026-10-25 01:30", tz=UTC).tz_convert(ZoneInfo("Europe/Lisbon"))
    return [
        *(*labels, *series, frame, frame.iloc[:0], frame.iloc[:, :0], square, pd.DataFrame()),
        *(pd.NA, pd.NaT, late, pd.Timestamp(1), pd.Timedelta(1), pd.Period("2026Q1")),
        *(pd.Interval(1, 2.5), pd.offsets.MonthEnd(2), *frame.dtypes, frame.dtypes),
    ]


def everything(seed):
    rng = np.random.default_rng(seed)
    return [*arrays(rng), *generators(rng), *tables(rng)]


def assert_same(got, wanted):
    assert type(got) is type(wanted)
    if isinstance(wanted, pd.DataFrame):
        pd.testing.assert_frame_equal(got, wanted, True, True, True, check_exact=True)
        assert got.attrs == wanted.attrs
    elif isinstance(wanted, pd.Series):
        pd.testing.assert_series_equal(got, wanted, check_index_type=True, check_exact=True)
    elif isinstance(wanted, pd.Index):
        pd.testing.assert_index_equal(got, wanted, exact=True)
    elif isinstance(wanted, np.random.Generator):
        assert_same(got.bit_generator.seed_seq, wanted.bit_generator.seed_seq)
        assert repr(got.bit_generator.state) == repr(wanted.bit_generator.state)
        return
    elif isinstance(wanted, np.random.RandomState):
        assert repr(got.get_state()) == repr(wanted.get_state())
        return
    elif sparse.issparse(wanted):
        assert_same(got.toarray(), wanted.toarray())
    elif isinstance(wanted, np.ndarray):
        assert repr(got.tolist()) == repr(wanted.tolist())
        assert (got.dtype, np.isfortran(got)) == (wanted.dtype, np.isfortran(wanted))
        assert getattr(got, "hardmask", None) == getattr(wanted, "hardmask", None)
    assert repr(got) == repr(wanted)


def models():
    """Return rows, and models that were fitted to them."""
    from sklearn import ensemble, linear_model, neighbors, preprocessing, svm
    from sklearn.compose import make_column_transformer
    from sklearn.feature_selection import SelectKBest
    from sklearn.model_selection import GridSearchCV, KFold
    from sklearn.pipeline import make_pipeline

    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.random(40), "y": rng.random(40), "n": rng.integers(0, 3, 40)})
    labels = np.where(rows.x > rows.y, "up", "down")
    steps = make_column_transformer(
        (preprocessing.OneHotEncoder(), ["n"]),
        (preprocessing.FunctionTransformer(np.log1p), ["x"]),
        remainder=preprocessing.StandardScaler(),
    )
    unfitted = [
        make_pipeline(steps, SelectKBest(k=3), linear_model.LogisticRegression()),
        ensemble.RandomForestClassifier(3, random_state=0),
        ensemble.GradientBoostingClassifier(n_estimators=2),
        ensemble.HistGradientBoostingClassifier(max_iter=2, min_samples_leaf=2),
        neighbors.KNeighborsClassifier(3, algorithm="kd_tree"),
        neighbors.KNeighborsClassifier(3, algorithm="ball_tree", p=1, weights="distance"),
        linear_model.SGDClassifier(random_state=0),
        GridSearchCV(svm.SVC(), {"C": [1, 9]}, scoring="accuracy", cv=KFold(2)),
    ]
    return rows, [model.fit(rows, labels) for model in unfitted]
