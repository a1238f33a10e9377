"""Lists the kinds for numpy's arrays, scalars, dtypes and random generators."""

import re
import sys
from collections.abc import Iterator
from math import prod
from types import NoneType
from typing import Any

import numpy as np

from .kinds import Guard, Kind, require, require_parts

# A long double is left out, because it means different things on different processors.
_SIMPLE = re.compile(
    r"[<>|](b1|[iu][1248]|f[248]|c8|c16|O|[SUV]\d{1,9}|[mM]8(\[([1-9]\d{0,5})?[a-zA-Z]{1,2}\])?)"
)
_BIT_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
_POSITIONS = {"pos": 624, "buffer_pos": 4}
_LARGEST_POOL = 256


def arrays() -> Iterator[Kind]:
    parts = [(str, np.dtype), ([int], NoneType), (bytes, list), str]
    yield Kind(np.ndarray, _split_array, _array, parts, _check_array, "array")
    yield Kind(np.generic, _split_array, _array, parts, _check_array, "array", has_variants=True)
    yield Kind(np.str_, lambda v: (str.__str__(v),), np.str_, [str])
    yield Kind(np.bytes_, lambda v: (bytes(v),), np.bytes_, [bytes])
    parts = [(str, dict, np.dtype), [int]]
    yield Kind(np.dtype, _split_dtype, _dtype, parts, _check_dtype, has_variants=True)
    for cls in np.recarray, np.matrix:
        yield Kind(cls, lambda v: (np.asarray(v),), _viewing(cls), [np.ndarray])


def _viewing(cls: Any) -> Any:
    return lambda array: array.view(cls)


def _split_dtype(dtype: Any) -> tuple[object, ...]:
    require(dtype.metadata is None, "a dtype's metadata would be lost")
    if dtype.subdtype:
        return dtype.base, list(dtype.shape)
    if dtype.names is None:
        is_text = dtype.kind == "T" and dtype == np.dtype("T")
        is_known = is_text or (_SIMPLE.fullmatch(dtype.str) and dtype.char not in "gG")
        require(is_known, f"numpy's dtype {dtype} cannot be sent: use astype() or tolist()")
        return ("T" if is_text else dtype.str,)
    require(not dtype.hasobject, "a record with objects cannot be sent: use tolist()")
    require(len(dtype.fields) == len(dtype.names), "the titles of a dtype's fields would be lost")
    layout = {
        "names": list(dtype.names),
        "formats": [dtype[name] for name in dtype.names],
        "offsets": [dtype.fields[name][1] for name in dtype.names],
        "itemsize": dtype.itemsize,
        "aligned": dtype.isalignedstruct,
    }
    return (layout,)


def _dtype(form: Any, shape: list[int] | None = None) -> Any:
    return np.dtype(form if shape is None else (form, tuple(shape)))


def _check_dtype(guard: Guard, form: Any, shape: list[int] | None = None) -> None:
    if type(form) is str:
        require(form == "T" or _SIMPLE.fullmatch(form), "an array has an unknown dtype")
    elif type(form) is dict:
        require(list(form) == ["names", "formats", "offsets", "itemsize", "aligned"], "bad dtype")
        require_parts(list(form.values()), [[str], [np.dtype], [int], int, bool])
    dtype = _dtype(form, shape)
    # Raw bytes must never be taken for pointers.
    require(not dtype.hasobject or (type(form) is str and shape is None), "a record has objects")
    guard.spend(_effort(dtype))


def _effort(dtype: Any) -> int:
    """Count the work of visiting one item, whose fields may overlap or take no bytes."""
    if dtype.subdtype:
        return int(prod(filter(None, dtype.shape))) * _effort(dtype.base)
    return max(1, int(dtype.itemsize), sum(_effort(dtype[name]) for name in dtype.names or ()))


def _split_array(value: Any) -> tuple[object, ...]:
    array = np.asarray(value)
    form = _split_dtype(array.dtype)[0]
    # The order in memory decides the order of a sum, and so its rounding.
    order: Any = "F" if array.flags.f_contiguous and not array.flags.c_contiguous else "C"
    if array.dtype.hasobject:
        data: object = array.ravel(order).tolist()
    else:
        data = _without_padding(array).tobytes(order)
    shape = list(array.shape) if isinstance(value, np.ndarray) else None
    return form if type(form) is str else array.dtype, shape, data, *order.strip("C")


def _without_padding(array: Any) -> Any:
    """Zero the bytes between the fields of records, which hold whatever was in memory before."""
    if array.dtype.names is None:
        return array
    clean = np.zeros(array.shape, array.dtype)
    _copy_fields(array, clean)
    return clean.view(f"V{array.itemsize}") if array.itemsize else clean


def _copy_fields(source: Any, target: Any) -> None:
    for name in source.dtype.names:
        if source[name].dtype.names is None:
            target[name] = source[name]
        else:
            _copy_fields(source[name], target[name])


def _array(form: Any, shape: list[int] | None, data: Any, order: Any = "C") -> Any:
    dtype = np.dtype(form)
    if dtype.kind == "O":
        flat = np.fromiter(data, dtype, len(data))
    elif dtype.kind == "T":
        flat = np.array(data, dtype)
    else:
        flat = np.frombuffer(bytearray(data), dtype)
    return flat[0] if shape is None else flat.reshape(shape, order=order).copy(order)


def _check_array(guard: Guard, form: Any, shape: list[int] | None, data: Any, *_: str) -> None:
    if type(form) is str:
        _check_dtype(guard, form)
    dtype = np.dtype(form)
    require_parts([data], [{"O": list, "T": [str]}.get(dtype.kind, bytes)])
    require(len(shape or ()) <= 64 and min(shape or [0]) >= 0, "an array has an impossible shape")
    if not data:
        guard.spend(prod(filter(None, shape or ())))
    elif not dtype.hasobject:
        guard.spend(len(data) // dtype.itemsize * _effort(dtype))
        _check_characters(np.frombuffer(data, dtype))


def _check_characters(array: Any) -> None:
    for name in array.dtype.names or ():
        _check_characters(array[name])
    if array.dtype.kind == "U" and array.nbytes:
        codes = np.frombuffer(array.tobytes(), array.dtype.str[0] + "u4")
        require(codes.max() <= sys.maxunicode, "an array's text is not Unicode")


def masked_arrays() -> Iterator[Kind]:
    def split(value: Any) -> tuple[object, ...]:
        mask = None if value.mask is np.ma.nomask else np.asarray(value.mask)
        # Reading `fill_value` would set a default that may not fit the dtype.
        fill = None if value._fill_value is None else np.asarray(value._fill_value)
        return value.data, mask, fill, value.hardmask

    def build(data: Any, mask: Any, fill: Any, is_hard: bool) -> Any:
        mask = np.ma.nomask if mask is None else mask
        made: Any = np.ma.MaskedArray(data, mask, hard_mask=is_hard, shrink=False)
        require(fill is None or fill.size == 1, "a masked array has several fill values")
        made._fill_value = fill
        return made

    optional = (np.ndarray, NoneType)
    parts = [(np.ndarray, np.recarray, np.matrix), optional, optional, bool]
    yield Kind(np.ma.MaskedArray, split, build, parts)
    yield Kind(type(np.ma.masked), lambda _: (), lambda: np.ma.masked, [])


def generators() -> Iterator[Kind]:
    random = np.random
    seeds = random.SeedSequence
    yield Kind(
        seeds,
        lambda v: (v.entropy, list(v.spawn_key), v.pool_size, v.n_children_spawned),
        lambda entropy, key, size, spawned: seeds(
            entropy, spawn_key=key, pool_size=size, n_children_spawned=spawned
        ),
        [(int, np.integer, np.ndarray, tuple, list), list, int, int],
        _check_seeds,
    )
    for name in _BIT_GENERATORS:
        cls, parts = getattr(random, name), [dict, (seeds, NoneType)]
        yield Kind(cls, lambda v: (v.state, v.seed_seq), _restoring(cls), parts, _check_state)
    parts = [random.BitGenerator]
    yield Kind(random.Generator, lambda v: (v.bit_generator,), random.Generator, parts)
    yield Kind(random.RandomState, lambda v: (v.get_state(False),), _legacy, [dict], _check_state)


def _restoring(cls: Any) -> Any:
    def build(state: dict[str, Any], seeds: Any) -> Any:
        made = cls(0 if seeds is None else seeds)
        made.state = state
        return made

    return build


def _legacy(state: dict[str, Any]) -> Any:
    require(state["bit_generator"] in _BIT_GENERATORS, "a generator is of an unknown type")
    made = np.random.RandomState(getattr(np.random, state["bit_generator"])(0))
    made.set_state(state)
    return made


def _check_seeds(guard: Guard, entropy: Any, key: list[Any], size: int, _: int) -> None:
    numbers = [*(entropy if type(entropy) in (list, tuple) else [entropy]), *key]
    for number in numbers:
        if isinstance(number, np.ndarray):
            require(number.ndim == 1 and number.dtype.kind in "iu", "a seed is no number")
            guard.spend(16 * size * number.size)
        else:
            require_parts([number], [(int, np.integer)])
            guard.spend((int(number).bit_length() // 32 + size) ** 2)
    require(0 < size <= _LARGEST_POOL, "a seed sequence has too large a pool")


def _check_state(guard: Guard, state: dict[str, Any], *_: object) -> None:
    """Bound the positions in a generator's buffers, which numpy reads from without a check."""
    require_parts([state["state"]], [dict])
    for name, held in (*state.items(), *state["state"].items()):
        require_parts([held], [(str, int, float, dict, np.ndarray)])
        if name in _POSITIONS:
            require(type(held) is int and 0 <= held <= _POSITIONS[name], "a generator is damaged")
    guard.spend(1024)
