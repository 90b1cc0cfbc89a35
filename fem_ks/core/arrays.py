"""Short names for array types, and two operations on indices that NumPy lacks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.floating[Any]]
type Indices = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]


def join_ranges(starts: Indices, stops: Indices) -> Indices:
    """Give the ranges [start, stop), one after another."""
    counts = stops - starts
    return np.arange(counts.sum()) + np.repeat(stops - counts.cumsum(), counts)


def find_distinct(table: Indices) -> tuple[Indices, Indices]:
    """Give a table's distinct rows, sorted, and each row's place among them.

    For small numbers, this is many times faster than ``np.unique`` along an axis.
    """
    least = table.min(axis=0, initial=0)
    shape = tuple(table.max(axis=0, initial=0) - least + 1)
    codes, places = np.unique(
        np.ravel_multi_index(tuple((table - least).T), shape), return_inverse=True
    )
    return np.column_stack(np.unravel_index(codes, shape)) + least, places
