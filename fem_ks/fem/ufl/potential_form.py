"""The form of a potential that is given at the quadrature points. Collective."""

import dolfinx
import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.fem import forms
from fem_ks.fem.space.compile import compile_form
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.ufl.nodal_field import NodalField
from fem_ks.fem.ufl.pointwise import Integrand


class PotentialForm:
    """It takes potentials with some number of components: 1, 4 or 5.

    Attributes:
        compiled: Holds the potential that was last assigned.
    """

    def __init__(
        self, quadrature: Quadrature, V: dolfinx.fem.FunctionSpace, components: int
    ) -> None:
        self._quadrature, dim = quadrature, quadrature.dim
        # The potential's parts are integrated against products of two basis functions.
        shapes = [(), (dim,), ()][: 1 + (components > 1) + (components > 4)]
        self._rows = slice(None if dim == 3 else dim + 1)
        self._fields = [NodalField(quadrature, 2 * V.ufl_element().degree, x) for x in shapes]
        functions = [field.function for field in self._fields]
        form = forms.potential_form(V, *functions)
        self.compiled = compile_form(form)
        self._integrand = Integrand(quadrature, form, "potential", functions)

    def assign(self, potential: Array) -> None:
        self._quadrature.update_mesh()
        for field, part in zip(self._fields, np.split(potential[self._rows], [1, 4]), strict=False):
            field.assign(part)

    def find_tensor(self, potential: Array) -> Array:
        """Give its `Integrand` for a potential."""
        return self._integrand(potential[self._rows])
