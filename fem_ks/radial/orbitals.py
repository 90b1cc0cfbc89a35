"""Radial orbitals as functions, and the bound states of any central potential."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from fem_ks.core.arrays import Array
from fem_ks.core.errors import ConvergenceError, InputError
from fem_ks.core.units import SPEED_OF_LIGHT
from fem_ks.radial import mesh
from fem_ks.radial.basis import RadialBasis, find_outer_sign
from fem_ks.radial.configuration import LETTERS
from fem_ks.radial.equation import Level, RadialEquation, choose_speed_of_light

_LARGEST_RADIUS = 1e5  # bohr; a state that still feels this wall counts as unbound
_HIGHEST_POTENTIAL = 1e13  # Ha; a core like r⁻¹² is cut off here, or rounding would swamp the rest
_MOST_MESHES, _LARGEST_BASIS = 60, 3000


@dataclass(frozen=True, eq=False)
class RadialOrbital:
    """A radial state, normalised to ∫ P² + Q² dr = 1, with P = rR positive in its outer lobe.

    Attributes:
        n: Principal quantum number; P has n − l − 1 nodes.
        l: Angular momentum (of the large component).
        kappa: −(l + 1) for j = l + ½ and l for j = l − ½; None except in Dirac's equation.
        spin: ``up`` or ``down`` in a spin-polarised atom, or None.
        occupation: Electrons in the state, all m together.
        eigenvalue: In Ha, without the rest energy.
        bound: False if only the wall of the box holds the state.
        basis: The finite elements.
        values: P and Q at ``basis.r``; shape (2, points).
    """

    n: int
    l: int
    kappa: int | None
    spin: str | None
    occupation: float
    eigenvalue: float
    bound: bool
    basis: RadialBasis = field(repr=False)
    values: Array = field(repr=False)

    @property
    def j(self) -> float | None:
        """The total angular momentum, in Dirac's equation."""
        return None if self.kappa is None else abs(self.kappa) - 0.5

    @property
    def label(self) -> str:
        """A name such as ``2p``, ``2p3/2`` or ``2p_up``."""
        letter = LETTERS[self.l] if self.l < len(LETTERS) else f"(l={self.l})"
        j = "" if self.kappa is None else f"{2 * abs(self.kappa) - 1}/2"
        return f"{self.n}{letter}{j}" + (f"_{self.spin}" if self.spin else "")

    def __call__(self, r: ArrayLike, derivative: int = 0) -> Array:
        """Evaluate P = rR, or a derivative, at any r ≥ 0 in bohr."""
        return self.basis.interpolate(self.values[0], r, derivative, self.basis.degree)

    def small(self, r: ArrayLike) -> Array:
        """Evaluate the small component Q, which is zero except in Dirac's equation."""
        return self.basis.interpolate(self.values[1], r)


def collect_orbitals(
    equation: RadialEquation, occupations: Iterable[float], bound: Iterable[bool]
) -> tuple[RadialOrbital, ...]:
    """Turn a solved equation's states into orbitals."""
    return tuple(
        RadialOrbital(
            **vars(level),
            occupation=float(occupation),
            eigenvalue=float(equation.eigenvalues[i]),
            bound=bool(is_bound),
            basis=equation.basis,
            values=find_outer_sign(equation.large[i])
            * np.array([equation.large[i], equation.small[i]]),
        )
        for i, (level, occupation, is_bound) in enumerate(
            zip(equation.levels, occupations, bound, strict=True)
        )
    )


def solve_radial(
    potential: Callable[[Array], ArrayLike],
    states: Iterable[tuple[int, int]],
    *,
    relativity: str = "none",
    accuracy: float = 1e-8,
    radius: float | None = None,
    speed_of_light: float = SPEED_OF_LIGHT,
) -> tuple[RadialOrbital, ...]:
    """Find bound states of a central potential, refining the mesh until they are accurate.

    Args:
        potential: V in Ha, for an array of radii r > 0 in bohr. It may go as −Z/r at the origin.
        states: Pairs (n, l), or (n, κ) for ``dirac``. As in hydrogen, n = nodes + l + 1.
        relativity: ``none`` (Schrödinger), ``scalar`` (Koelling-Harmon), ``dirac``, or ``zora``
            (scalar, with this same potential in the kinetic energy, so that its zero matters).
        accuracy: For each eigenvalue, in Ha; from 1e-10 to 1e-3.
        radius: Puts a hard wall here. By default the box grows until no state feels it.
        speed_of_light: By default NIST's 137.0359895.

    Returns:
        One orbital for each state, in their order.

    Raises:
        InputError: If a state cannot exist, or the potential does not bind it.
        ConvergenceError: If refinement does not reach the accuracy.
    """
    c = choose_speed_of_light(relativity, speed_of_light)
    levels = [_create_level(n, angular, relativity == "dirac") for n, angular in states]
    if not levels:
        raise InputError("no states were asked for; give pairs such as [(1, 0), (2, 1)]")
    origin = np.array([1e-12])
    charge = float(-origin @ _sample(potential, origin))
    basis = mesh.create_basis(charge, 10.0 if radius is None else radius, c, accuracy)
    for _ in range(_MOST_MESHES):
        while basis.size < 4 * max(level.n - level.l for level in levels) <= _LARGEST_BASIS:
            basis = mesh.refine_basis(basis, np.full(len(basis.edges) - 1, True), extend=False)
        if max(basis.size, *(4 * (level.n - level.l) for level in levels)) > _LARGEST_BASIS:
            break
        values = _sample(potential, basis.r)
        equation = RadialEquation(basis, levels, c, values if relativity == "zora" else None)
        equation.solve(values)
        too_coarse = mesh.estimate_element_errors(equation, values).max(axis=0) > accuracy
        held = (mesh.estimate_wall_errors(equation) > accuracy / 10) | (
            equation.eigenvalues >= values[-1]
        )
        extend = radius is None and bool(held.any())
        if not too_coarse.any() and not extend:
            return collect_orbitals(equation, [0] * len(levels), [True] * len(levels))
        if extend and basis.radius > _LARGEST_RADIUS:
            level = levels[int(held.argmax())]
            raise InputError(
                f"the state n = {level.n}, l = {level.l} is unbound in this potential; "
                "leave it out, or give a radius to confine it"
            )
        basis = mesh.refine_basis(basis, too_coarse, extend)
    raise ConvergenceError(
        f"refining the mesh did not reach {accuracy:g} Ha: the potential is too rough or too "
        "singular, or a state is unbound or has too many nodes"
    )


def _create_level(n: int, angular: int, is_dirac: bool) -> Level:
    l = -angular - 1 if is_dirac and angular < 0 else angular
    if n != int(n) or l != int(l) or not 0 <= l < n or (is_dirac and angular == 0):
        rule = "κ = −(l + 1) or l, not 0, with l < n" if is_dirac else "0 ≤ l < n"
        raise InputError(f"there is no state ({n}, {angular}); give integers with {rule}")
    return Level(int(n), int(l), int(angular) if is_dirac else None)


def _sample(potential: Callable[[Array], ArrayLike], r: Array) -> Array:
    values = np.broadcast_to(np.asarray(potential(r.copy()), dtype=float), r.shape)
    if not np.isfinite(values).all():
        where = r[~np.isfinite(values)][0]
        raise InputError(f"the potential is not finite at r = {where:g}; for a wall, give a radius")
    return np.minimum(values, _HIGHEST_POTENTIAL)
