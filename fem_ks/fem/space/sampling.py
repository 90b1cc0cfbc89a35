"""A user's field at given points. A value that is not finite is caught, with its place."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401 (must be loaded before DOLFINx)

# isort: split
import dolfinx
import ufl

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError

type Field = float | Callable[[Array], Any] | ufl.core.expr.Expr
"""A number, a scalar UFL expression or Function, or a function of points of shape (3, n)."""


def evaluate_field(field: Field, points: Array, name: str, must_be_finite: bool = True) -> Array:
    """Evaluate a number or a function at points of shape (3, n), checking it. Not collective."""
    if not (callable(field) or isinstance(field, Real)):
        raise InputError(
            f"the {name} is a {type(field).__name__}; give a number, a UFL expression, a Function "
            "or a function of points"
        )
    if not points.shape[1]:
        return np.empty(0)
    with np.errstate(all="ignore"):
        values = np.asarray(field(points.copy()) if callable(field) else field)
    if values.shape not in ((), points.shape[1:]) or values.dtype.kind not in "biuf":
        raise InputError(
            f"the {name} must map points of shape (3, n) to n real numbers, but for n = "
            f"{points.shape[1]} it gave shape {values.shape} and type {values.dtype}"
        )
    values = values + np.zeros(points.shape[1])
    if must_be_finite:
        require_finite(values, points, name)
    return values


def require_finite(values: Array, points: Array, name: str) -> None:
    """Raise InputError, naming the place, if a value is NaN or infinite."""
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        place = ", ".join(f"{coordinate:.4g}" for coordinate in points[:, bad[0]])
        raise InputError(
            f"the {name} is {'NaN' if np.isnan(values[bad[0]]) else 'infinite'} near "
            f"(x, y, z) = ({place}); make it finite there, or leave that place out of the domain"
        )


def tabulate_cells(
    V: dolfinx.fem.FunctionSpace, nodes: Array
) -> tuple[Array, Callable[[dolfinx.fem.Function], Array]]:
    """Prepare to evaluate functions at the same reference points in every cell. Not collective.

    Args:
        V: A scalar Lagrange space.
        nodes: Points in the reference cell, shape (n, dim).

    Returns:
        The physical points of the owned cells, shape (cells · n, 3), and a function that gives the
        values there of a member of the space, shape (cells, n).
    """
    geometry, topology = V.mesh.geometry, V.mesh.topology
    owned = slice(topology.index_map(topology.dim).size_local)
    mapping = V.mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(0, nodes)
    basis = V.element.basix_element.tabulate(0, nodes)[0, :, :, 0]
    points = mapping[0, :, :, 0] @ geometry.x[geometry.dofmaps[0][owned]]
    return points.reshape(-1, 3), lambda function: function.x.array[V.dofmap.list[owned]] @ basis.T
