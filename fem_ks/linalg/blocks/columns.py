"""Work on real blocks a few columns at a time, with no temporaries of a whole block's size."""

from itertools import pairwise

import numpy as np

from fem_ks.core.arrays import Array, create_aligned
from fem_ks.kernels import call_kernel
from fem_ks.linalg.blocks.products import to_single

_LANES = 8  # the kernels are fastest on multiples of this many columns
# A batch has a third of the columns, within these. With fewer, fetching the matrices takes over.
_NARROWEST, _WIDEST = 40, 64
_ROWS_AT_ONCE = 1024
_WIDEST_VECTOR, _WIDEST_TALL = 16, 256  # columns; for more, BLAS's copies pay for themselves


def round_up(columns: int) -> int:
    """Give the next width that suits the kernels."""
    return -(-columns // _LANES) * _LANES


def split_columns(count: int) -> list[slice]:
    """Give batches of about equal width."""
    parts = -(-count // min(max(round_up(count // 3), _NARROWEST), _WIDEST))
    stops = [min(round_up(round_up(count) * part // parts), count) for part in range(parts + 1)]
    return [slice(*ends) for ends in pairwise(stops)]


def take_columns(block: Array, batch: slice, real: type[np.floating] = np.float32) -> Array:
    """Copy a batch, with columns of zeros up to a width that suits the kernels."""
    width = batch.stop - batch.start
    part = create_aligned((len(block), round_up(width)), real)
    part[:, :width], part[:, width:] = block[:, batch], 0
    return part


def add_weighted(out: Array, block: Array, weights: Array) -> None:
    """Add each column of a block, times its weight, to its like in ``out``."""
    weights = weights.astype(out.dtype)
    call_kernel("add_weighted_columns", out.dtype, weights=weights, block=block, out=out)


def add_combination(out: Array, block: Array, matrix: Array) -> None:
    """Add a block in single precision times a matrix."""
    matrix = to_single(matrix)
    if _suits_kernels(block, out):
        call_kernel("expand_tall", tall=block, factors=matrix, block=out)
        return
    for first in range(0, len(out), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        out[rows] += block[rows] @ matrix


def multiply_tall(block: Array, loads: Array, count: int | None = None) -> Array:
    """Give this rank's part of blockᵀ loads, or only its first rows."""
    if not _suits_kernels(block, loads):
        return block[:, :count].T @ loads
    sums = np.zeros((count or block.shape[1], loads.shape[1]))
    call_kernel("project_tall", tall=block, block=loads, sums=sums)
    return sums


def _suits_kernels(tall: Array, batch: Array) -> bool:
    is_plain = all(x.dtype == np.float32 and x.flags.c_contiguous for x in (tall, batch))
    return is_plain and _WIDEST_VECTOR <= batch.shape[1] <= _WIDEST_TALL
