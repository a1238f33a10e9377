"""Lists the kinds for pandas's frames, series, indexes, arrays, dtypes and scalars.

Only public constructors are used, so the two sides may have different versions of pandas. A zone
or a dtype never goes to pandas as a stranger's text, which it would take for a path or a plug-in.
"""

import re
from collections.abc import Iterator
from datetime import tzinfo
from types import NoneType
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from pandas.tseries.frequencies import to_offset

from .kinds import Guard, Kind, Unfit, require

_VALUES = (np.ndarray, ExtensionArray)
_ZONE = (tzinfo, NoneType)
_FREQUENCY = re.compile(r"(period\[)?-?\d{0,9}[A-Za-z]{1,4}(-\w{1,5}){0,3}\]?")
_NULLABLE = (
    *(f"{sign}Int{bits}Dtype" for sign in ("", "U") for bits in (8, 16, 32, 64)),
    *("Float32Dtype", "Float64Dtype", "BooleanDtype"),
)


def kinds() -> Iterator[Kind]:
    yield from _scalars()
    yield from _dtypes()
    yield from _arrays()
    yield from _indexes()
    parts = [_VALUES, pd.Index, object, dict, bool]
    yield Kind(pd.Series, lambda v: (_values(v), v.index, v.name, *_notes(v)), _series, parts)
    parts = [(np.ndarray, [_VALUES]), pd.Index, pd.Index, dict, bool]
    yield Kind(pd.DataFrame, _split_frame, _frame, parts)


def _scalars() -> Iterator[Kind]:
    yield Kind(type(pd.NA), lambda _: (), lambda: pd.NA, [])
    yield Kind(type(pd.NaT), lambda _: (), lambda: pd.NaT, [])
    yield Kind(
        pd.Timestamp,
        lambda v: (v.asm8, v.tz),
        lambda instant, zone: _in_zone(pd.Timestamp(instant), zone),
        [np.datetime64, _ZONE],
    )
    yield Kind(pd.Timedelta, lambda v: (v.asm8,), pd.Timedelta, [np.timedelta64])
    yield Kind(
        pd.Period,
        lambda v: (v.freqstr, v.ordinal),
        lambda frequency, ordinal: pd.Period(ordinal=ordinal, freq=frequency),
        [str, int],
        _check_frequency,
    )
    end = (int, float, np.number, pd.Timestamp, pd.Timedelta)
    yield Kind(pd.Interval, lambda v: (v.left, v.right, v.closed), pd.Interval, [end, end, str])
    offset = pd.offsets.BaseOffset
    yield Kind(offset, _split_offset, to_offset, [str], _check_frequency, has_variants=True)


def _in_zone(instants: Any, zone: tzinfo | None) -> Any:
    return instants if zone is None else instants.tz_localize("UTC").tz_convert(zone)


def _split_offset(offset: Any) -> tuple[str]:
    name = offset.freqstr
    if not _FREQUENCY.fullmatch(name) or to_offset(name) != offset:
        raise Unfit(f"the frequency {offset} cannot be sent, since no name stands for it")
    return (name,)


def _check_frequency(_: Guard, name: str, *others: object) -> None:
    require(_FREQUENCY.fullmatch(name), "a frequency is unknown")


def _dtypes() -> Iterator[Kind]:
    for name in _NULLABLE:
        yield Kind(getattr(pd, name), lambda _: (), getattr(pd, name), [])
    # Whether pyarrow holds the texts is left to each side, since only one may have it.
    yield Kind(
        pd.StringDtype,
        lambda v: (v.na_value is pd.NA,),
        lambda has_na: pd.StringDtype() if has_na else pd.StringDtype(na_value=np.nan),
        [bool],
    )
    yield Kind(
        pd.CategoricalDtype,
        lambda v: (v.categories, v.ordered),
        pd.CategoricalDtype,
        [(pd.Index, NoneType), (bool, NoneType)],
        lambda guard, categories, _: _check_labels(
            guard, [] if categories is None else [categories]
        ),
    )
    yield Kind(pd.DatetimeTZDtype, lambda v: (v.unit, v.tz), pd.DatetimeTZDtype, [str, tzinfo])
    yield Kind(pd.PeriodDtype, lambda v: (v.name,), pd.PeriodDtype, [str], _check_frequency)
    parts = [(np.dtype, pd.DatetimeTZDtype, NoneType), (str, NoneType)]
    yield Kind(pd.IntervalDtype, lambda v: (v.subtype, v.closed), pd.IntervalDtype, parts)


def _check_labels(guard: Guard, indexes: list[Any]) -> None:
    """Bound the work of hashing these indexes, of which a range has no size in the bytes."""
    for index in indexes:
        guard.spend(8 * len(index))
        if index.dtype == object:
            guard.keys(list(index))


def _arrays() -> Iterator[Kind]:
    arrays = pd.arrays
    for cls in arrays.IntegerArray, arrays.FloatingArray, arrays.BooleanArray:
        yield Kind(cls, _split_nullable, cls, [np.ndarray, np.ndarray])
    for name in "StringArray", "ArrowStringArray":
        yield Kind(
            getattr(arrays, name),
            lambda v: (v.to_numpy(object, na_value=None).tolist(), v.dtype),
            pd.array,
            [[(str, NoneType)], pd.StringDtype],
            name="pandas:StringArray",
            has_variants=True,
        )
    yield Kind(
        pd.Categorical,
        lambda v: (v.codes, v.dtype),
        lambda codes, dtype: pd.Categorical.from_codes(codes, dtype=dtype),
        [np.ndarray, pd.CategoricalDtype],
    )
    yield Kind(
        arrays.DatetimeArray,
        lambda v: (np.asarray(v if v.tz is None else v.tz_convert(None)), v.tz),
        lambda instants, zone: _in_zone(pd.DatetimeIndex(instants), zone).array,
        [np.ndarray, _ZONE],
        lambda _, instants, zone: require(instants.dtype.kind == "M", "dates are damaged"),
    )
    yield Kind(arrays.TimedeltaArray, lambda v: (np.asarray(v),), pd.array, [np.ndarray])
    yield Kind(
        arrays.PeriodArray,
        lambda v: (v.asi8, v.dtype),
        arrays.PeriodArray,
        [np.ndarray, pd.PeriodDtype],
    )
    yield Kind(
        arrays.IntervalArray,
        lambda v: (v.left, v.right, v.closed),
        arrays.IntervalArray.from_arrays,
        [pd.Index, pd.Index, str],
        lambda guard, left, right, _: _check_labels(guard, [left, right]),
    )
    plain = arrays.NumpyExtensionArray
    yield Kind(plain, lambda v: (v.to_numpy(),), plain, [np.ndarray])


def _split_nullable(array: Any) -> tuple[object, object]:
    dtype = array.dtype.numpy_dtype
    return array.to_numpy(dtype, na_value=dtype.type(0)), array.isna()


def _indexes() -> Iterator[Kind]:
    for cls in pd.Index, pd.CategoricalIndex, pd.IntervalIndex, pd.PeriodIndex:
        yield Kind(cls, lambda v: (_values(v), v.name), _index, [_VALUES, object])
    for cls in pd.DatetimeIndex, pd.TimedeltaIndex:
        parts = [_VALUES, object, (pd.offsets.BaseOffset, NoneType)]
        yield Kind(cls, lambda v: (_values(v), v.name, v.freq), _index, parts)
    yield Kind(
        pd.RangeIndex,
        lambda v: (range(v.start, v.stop, v.step), v.name),
        pd.RangeIndex.from_range,
        [range, object],
    )
    yield Kind(
        pd.MultiIndex,
        lambda v: (list(v.levels), list(map(np.asarray, v.codes)), list(v.names)),
        lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
        [[pd.Index], [np.ndarray], list],
        _check_levels,
    )


def _check_levels(guard: Guard, levels: list[Any], codes: list[Any], _: object) -> None:
    require(all(each.ndim == 1 for each in codes), "an index is damaged")
    _check_labels(guard, levels)


def _values(holder: Any) -> Any:
    return holder.to_numpy() if isinstance(holder.dtype, np.dtype) else holder.array


def _index(values: Any, name: object, frequency: object = None) -> Any:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    return index if frequency is None else type(index)(index, freq=frequency)


def _notes(table: Any) -> tuple[object, bool]:
    return dict(table.attrs), table.flags.allows_duplicate_labels


def _noted(table: Any, attrs: dict[Any, Any], allows_duplicates: bool) -> Any:
    table.attrs, table.flags.allows_duplicate_labels = attrs, allows_duplicates
    return table


def _column(values: Any, index: Any, name: object = None) -> Any:
    require(values.shape == (len(index),), "a column is not as long as its index")
    return pd.Series(values, index, values.dtype, name, copy=False)


def _series(values: Any, index: Any, name: object, *notes: Any) -> Any:
    return _noted(_column(values, index, name), *notes)


def _split_frame(frame: Any) -> tuple[object, ...]:
    first, *others = set(frame.dtypes) or [None]
    if not others and isinstance(first, np.dtype) and first.kind in "biufc":
        values = frame.to_numpy()  # A wide frame would be slow column by column.
    else:
        values = [_values(column) for _, column in frame.items()]
    return values, frame.index, frame.columns, *_notes(frame)


def _frame(values: Any, index: Any, columns: Any, *notes: Any) -> Any:
    rows = pd.RangeIndex(len(index))
    if type(values) is list:
        frame = pd.DataFrame({n: _column(each, rows) for n, each in enumerate(values)}, rows)
    else:
        require(values.shape == (len(index), len(columns)), "a frame does not fit its labels")
        frame = pd.DataFrame(values, rows, copy=False)
    frame.index, frame.columns = index, columns
    return _noted(frame, *notes)
