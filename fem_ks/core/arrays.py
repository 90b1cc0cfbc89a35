"""Short names for array types, and a few operations that NumPy lacks."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

type Array = NDArray[np.floating[Any]]
type Indices = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]

_CACHE_LINE = 64


def create_aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Give an empty array that starts on a cache line, so that no SIMD load straddles two."""
    room = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _CACHE_LINE)


def create_zeros(like: Array) -> Array:
    """Give an aligned block of zeros, of another's shape and type."""
    zeros = create_aligned(like.shape, like.dtype)
    zeros.fill(0)
    return zeros


def join_ranges(starts: Indices, stops: Indices) -> Indices:
    """Give the ranges [start, stop), one after another."""
    counts = stops - starts
    return np.arange(counts.sum()) + np.repeat(stops - counts.cumsum(), counts)


def join_diagonal(blocks: Sequence[Array]) -> Array:
    """Give the matrix that has some blocks along its diagonal. It spares loading SciPy."""
    return np.block(
        [[a if a is b else np.zeros((len(a), b.shape[1])) for b in blocks] for a in blocks]
    )


def find_distinct(table: Indices) -> tuple[Indices, Indices]:
    """Give a table's distinct rows, sorted, and each row's place among them.

    For small numbers, this is many times faster than ``np.unique`` along an axis.
    """
    least = np.array([column.min(initial=0) for column in table.T])
    shape = np.array([column.max(initial=0) for column in table.T]) - least + 1
    codes = np.zeros(len(table), dtype=np.int64)
    for column, low, length in zip(table.T, least, shape.tolist(), strict=True):
        codes *= length
        codes += column - low
    if (span := math.prod(shape.tolist())) <= 4 * len(codes):
        is_met = np.bincount(codes, minlength=span) > 0
        distinct, places = np.flatnonzero(is_met), (np.cumsum(is_met) - 1)[codes]
    else:
        # Asking for the first of each selects a merge sort, which is quick on sorted runs.
        distinct, _, places = np.unique(codes, return_index=True, return_inverse=True)
    return np.column_stack(np.unravel_index(distinct, tuple(shape))) + least, places
