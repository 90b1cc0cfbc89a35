"""Tables whose exact integrals are those that pw.x finds by Simpson's rule.

The projectors of ultrasoft files drop to zero within a few points, so their integrals depend on
the rule: GBRV's nickel atom lies 1.6e-3 Ha lower with Simpson's than with a spline. These files
are made and validated for pw.x, so its rule decides what they mean.

Simpson's weights are the trapezoid's times 1 ∓ ⅓. Against a smooth function, only the slowly
varying part of ∓f/3 counts. That part is added to f, and is nothing wherever f is smooth.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fem_ks.core.arrays import Array

# The half-band filter that keeps a polynomial of degree 7, and removes one of alternating sign.
_LOW_PASS = np.array([-5, 0, 49, 0, -245, 0, 1225, 2048, 1225, 0, -245, 0, 49, 0, -5]) / 4096


def follow_simpson(values: Array, end: int | None = None) -> Array:
    """Adjust tables of shape (..., points), of which only the first ``end`` points may count."""
    values, margin = values.copy(), len(_LOW_PASS) // 2
    if end is not None and end < values.shape[-1]:
        last = (end - 1) // 2 * 2  # The rule takes the intervals in pairs.
        values[..., last] /= 2
        values[..., last + 1 :] = 0.0
    alternating = values * np.resize([-1 / 3, 1 / 3], values.shape[-1])
    values[..., margin:-margin] += sliding_window_view(alternating, len(_LOW_PASS), -1) @ _LOW_PASS
    return values
