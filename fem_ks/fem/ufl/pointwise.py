"""A form's integrand at the quadrature points, as DOLFINx evaluates it.

FFCx compiles a rule into the code, and a molecule has a dozen rules of up to thousands of points.
So each point is handed to DOLFINx as a cell of its own, with all that the integrand depends on as
a piecewise constant there. That is compiled once, whatever the rules.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product

import dolfinx
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import shared_errors
from fem_ks.fem.space.compile import compile_expression
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.sampling import require_finite

_POINTS_AT_ONCE = 4096
_DATA = (ufl.Argument, ufl.Coefficient, ufl.Constant, ufl.classes.GeometricQuantity)


class Integrand:
    """That of a form's integrals over cells. Its construction and its calls are collective.

    It is given as the factors of each argument's value and gradient: a tensor with one axis of
    length 4 for each argument, and one for the points.

    Args:
        name: What an error calls the form.
        variables: Coefficients, or their gradients, whose values come with each call.

    Attributes:
        is_tied_to_mesh: Whether it has a ``Function`` or a subdomain, and so cannot be evaluated at
            other places than the points.
    """

    def __init__(
        self, quadrature: Quadrature, form: ufl.Form, name: str, variables: Sequence[Expr] = ()
    ) -> None:
        self._quadrature, self._name, self._rank = quadrature, name, len(form.arguments())
        mesh = quadrature.mesh
        integrals = expand_derivatives(form).integrals_by_type("cell")
        self._jets = list(product(range(quadrature.dim + 1), repeat=self._rank))
        factors = [
            _insert_jets(integral.integrand(), form.arguments(), jets, name)
            for integral in integrals
            for jets in self._jets
        ]
        self._masks = [_mask_subdomain(quadrature, integral, name) for integral in integrals]
        given = [*variables, ufl.SpatialCoordinate(mesh)]
        others = list(dict.fromkeys(x for f in factors for x in _list_data(f) if x not in given))
        self._sampled = [row for each in others for row in _sample(quadrature, each, name)]
        self.is_tied_to_mesh = any(mask is not None for mask in self._masks) or not all(
            isinstance(each, ufl.Constant) for each in others
        )
        self._inputs, substitutes = _create_inputs([*given, *others])
        # The last entry ties the expression to the inputs' mesh, even if nothing else does.
        outputs = [*(ufl.replace(factor, substitutes) for factor in factors), self._inputs[0]]
        self._expression = compile_expression(mesh.comm, ufl.as_vector(outputs), np.zeros((1, 1)))

    def __call__(self, values: Sequence[Array] | Array = (), x: Array | None = None) -> Array:
        """Evaluate it for the variables' components, and maybe with other coordinates."""
        quadrature, V = self._quadrature, self._inputs.function_space
        x = quadrature.x if x is None else x
        inputs = np.array([*values, *x[: quadrature.dim], *self._sampled]).T
        outputs = np.empty((len(self._masks) * len(self._jets), quadrature.size))
        for first in range(0, quadrature.size, _POINTS_AT_ONCE):
            some = inputs[first : first + _POINTS_AT_ONCE]
            cells = np.arange(len(some), dtype=np.int32)
            self._inputs.x.array.reshape(_POINTS_AT_ONCE, -1)[V.dofmap.list[cells, 0]] = some
            outputs[:, first + cells] = self._expression.eval(V.mesh, cells)[:, 0, :-1].T
        tensor = np.zeros((*(4,) * self._rank, quadrature.size))
        for (mask, jets), factor in zip(product(self._masks, self._jets), outputs, strict=True):
            tensor[jets] += factor if mask is None else np.where(mask, factor, 0)
        with shared_errors(quadrature.comm):
            require_finite(tensor.sum(axis=tuple(range(self._rank))), x, self._name)
        return tensor

    def require_position_alone(self) -> None:
        """Refuse forces if the integrand cannot be differentiated with respect to position."""
        if self.is_tied_to_mesh:
            raise InputError(
                f"forces are not built for the {self._name}, which has a Function, a subdomain or "
                "a property of the cells; write it in x alone, or ask for no forces"
            )


def _insert_jets(
    integrand: Expr, arguments: Sequence[ufl.Argument], jets: Sequence[int], name: str
) -> Expr:
    """Set each argument's value (0), or one component of its gradient, to 1, and the rest to 0."""
    if any(
        ufl.grad(ufl.grad(u)) in set(ufl.corealg.traversal.pre_traversal(integrand))
        for u in arguments
    ):
        raise InputError(f"the {name} has second derivatives; integrate it by parts")
    substitutes: dict[Expr, Expr] = {}
    for argument, jet in zip(arguments, jets, strict=True):
        gradient = ufl.grad(argument)
        value, *slopes = np.eye(len(gradient) + 1)[jet].tolist()
        substitutes |= {argument: ufl.as_ufl(value), gradient: ufl.as_vector(slopes)}
    return ufl.replace(integrand, substitutes)


def _list_data(expression: Expr) -> Iterator[Expr]:
    """The coefficients, constants and geometry in an expression, with any derivatives of them."""
    if isinstance(expression, (*_DATA, ufl.classes.Grad)):
        yield expression
    else:
        for operand in expression.ufl_operands:
            yield from _list_data(operand)


def _sample(quadrature: Quadrature, datum: Expr, name: str) -> list[Array]:
    if isinstance(datum, dolfinx.fem.Constant):
        return [np.full(quadrature.size, value) for value in np.ravel(datum.value)]
    if not all(
        isinstance(f, dolfinx.fem.Function) for f in ufl.algorithms.extract_coefficients(datum)
    ):
        raise InputError(
            f"the {name} has second derivatives; only a value and a gradient are known"
        )
    return [quadrature.sample(datum[i] if i else datum, name) for i in np.ndindex(datum.ufl_shape)]


def _mask_subdomain(quadrature: Quadrature, integral: ufl.Integral, name: str) -> Array | None:
    tagged = list_tagged(integral, name)
    if tagged is None:
        return None
    return np.repeat(np.isin(quadrature.order, tagged), np.diff(quadrature.start))


def list_tagged(integral: ufl.Integral, name: str) -> np.ndarray | None:
    """Give the cells or facets that an integral is confined to, if it is."""
    if integral.subdomain_id() == "everywhere":
        return None
    if not isinstance(tags := integral.subdomain_data(), dolfinx.mesh.MeshTags):
        raise InputError(f"the {name} names a subdomain, so its measure needs MeshTags")
    return tags.indices[np.isin(tags.values, integral.subdomain_id())]


def _create_inputs(data: Sequence[Expr]) -> tuple[dolfinx.fem.Function, dict[Expr, Expr]]:
    """A piecewise constant with all the data's components, and what stands for each datum."""
    sizes = [int(np.prod(datum.ufl_shape)) for datum in data]
    inputs = dolfinx.fem.Function(_create_space(sum(sizes)))
    substitutes = {}
    for datum, stop, size in zip(data, np.cumsum(sizes).tolist(), sizes, strict=True):
        entries = np.fromiter((inputs[i] for i in range(stop - size, stop)), dtype=object)
        substitutes[datum] = ufl.as_tensor(entries.reshape(datum.ufl_shape).tolist())
    return inputs, substitutes


@cache
def _create_space(components: int) -> dolfinx.fem.FunctionSpace:
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, _POINTS_AT_ONCE)
    return dolfinx.fem.functionspace(mesh, ("DG", 0, (components,)))
