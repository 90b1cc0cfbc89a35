"""A field at the quadrature points, in a shape that a UFL form can take.

A form has one rule, but the cells have many. The field f is only ever integrated against
polynomials, so it is moved to the Lagrange nodes xⱼ of their degree, with the values that keep all
those integrals: w f̂ⱼ = Σ_q w_q f_q Nⱼ(x_q). They are no approximation to f(xⱼ).
"""

from math import factorial

import basix.ufl
import dolfinx
import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.fem.space.lagrange import create_element
from fem_ks.fem.space.quadrature import Quadrature


class NodalField:
    """Its construction and its methods are collective.

    Args:
        degree: Of the polynomials that it will be integrated against.

    Attributes:
        function: For use in forms, which it gives their rule.
    """

    def __init__(self, quadrature: Quadrature, degree: int, shape: tuple[int, ...] = ()) -> None:
        self._quadrature, mesh = quadrature, quadrature.mesh
        lagrange = create_element(degree, quadrature.dim)
        self._nodes, weight = lagrange.dim, 1 / (factorial(quadrature.dim) * lagrange.dim)
        rule = {"points": lagrange.points, "weights": np.full(self._nodes, weight)}
        element = basix.ufl.quadrature_element(mesh.basix_cell(), shape, **rule)
        self.function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
        self._to_nodes = [
            lagrange.tabulate(0, g.rule.points)[0, :, :, 0] * g.rule.weights[:, None] / weight
            for g in quadrature.groups
        ]

    def assign(self, values: Array) -> None:
        """Set it from values of shape (components, points)."""
        nodal = np.empty((len(values), len(self._quadrature.order), self._nodes))
        for group, to_nodes in zip(self._quadrature.groups, self._to_nodes, strict=True):
            by_cell = values[:, group.points].reshape(len(values), -1, len(to_nodes))
            nodal[:, group.cells] = by_cell @ to_nodes
        self._quadrature.fill(self.function, nodal.transpose(1, 2, 0))
