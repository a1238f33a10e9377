"""Lists the kinds for scipy's sparse matrices and arrays."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse  # type: ignore[import-untyped]

from .kinds import Guard, Kind, require


def sparse_matrices() -> Iterator[Kind]:
    for cls in sparse.csr_matrix, sparse.csr_array, sparse.csc_matrix, sparse.csc_array:
        parts = [[int], *[np.ndarray] * 3]
        yield Kind(cls, _split_compressed, _compressed(cls), parts, _check_compressed)
    for cls in sparse.coo_matrix, sparse.coo_array:
        yield Kind(cls, _split_listed, _listed(cls), [[int], *[np.ndarray] * 3], _check_types)


def _split_compressed(value: Any) -> tuple[object, ...]:
    return list(map(int, value.shape)), value.data, value.indices, value.indptr


def _compressed(cls: Any) -> Any:
    def build(shape: list[int], *arrays: Any) -> Any:
        made = cls(arrays, shape=tuple(shape))
        made.check_format(full_check=True)  # Compiled code follows the indices without a check.
        return made

    return build


def _split_listed(value: Any) -> tuple[object, ...]:
    require(value.ndim == 2, "a COO array can be sent only with two dimensions")
    return list(map(int, value.shape)), value.data, value.row, value.col


def _listed(cls: Any) -> Any:
    return lambda shape, data, rows, columns: cls((data, (rows, columns)), shape=tuple(shape))


def _check_types(_: Guard, shape: list[int], data: Any, *indices: Any) -> None:
    are_plain = all(type(array) is np.ndarray and array.ndim == 1 for array in (data, *indices))
    are_numbers = data.dtype.kind in "biufc" and all(each.dtype.kind == "i" for each in indices)
    require(are_plain and are_numbers and len(indices) == 2, "a sparse matrix is damaged")


def _check_compressed(guard: Guard, shape: list[int], data: Any, indices: Any, starts: Any) -> None:
    _check_types(guard, shape, data, indices, starts)
    # scipy's own check passes over a matrix whose last start is 0.
    require((starts[:-1] <= starts[1:]).all(), "a sparse matrix is damaged")
