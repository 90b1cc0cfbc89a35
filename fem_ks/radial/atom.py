"""Self-consistent all-electron atoms and ions, with a point nucleus and a spherical density."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.xc import create_functional
from fem_ks.radial import mesh
from fem_ks.radial.basis import RadialBasis
from fem_ks.radial.configuration import (
    Shell,
    find_atomic_number,
    find_ground_state,
    format_configuration,
    parse_configuration,
)
from fem_ks.radial.equation import SPEED_OF_LIGHT, Level, RadialEquation, choose_speed_of_light
from fem_ks.radial.orbitals import RadialOrbital, collect_orbitals
from fem_ks.radial.scf import SelfConsistentField, guess_screening, iterate_to_self_consistency
from fem_ks.radial.screening import Interaction, evaluate_density, evaluate_hartree

logger = logging.getLogger(__name__)

_RADIUS = 50.0  # bohr; enough for every neutral ground state
_ANION_RADIUS = 12.5  # small enough to hold an unbound electron on the atom, so that the loop ends
_LARGEST_RADIUS = 3000.0  # several times the extent of hydrogen's n = 20
_REACH = 3.0  # a state still above zero in a box of this times (n + 3)² bohr is taken as unbound
_MOST_MESHES = 12


@dataclass(frozen=True, eq=False)
class Atom:
    """A solved all-electron atom or ion, in Hartree atomic units.

    Attributes:
        symbol: Chemical symbol.
        charge: Net charge.
        configuration: The occupations, as text that `solve_atom` accepts.
        xc: The functional's canonical name.
        relativity: ``none``, ``scalar`` or ``dirac``.
        converged: False if the loop failed or an occupied state is unbound; see ``warnings``.
        energies: The terms ``kinetic``, ``electron_nuclear``, ``hartree`` and ``xc``.
        orbitals: By n, then l, then j or spin.
        residuals: The density-weighted error of the potential at each step, on all meshes.
        warnings: What is doubtful about the result.
        scf: The density and potentials at the quadrature points of `basis`.
    """

    symbol: str
    charge: float
    configuration: str
    xc: str
    relativity: str
    converged: bool
    energies: dict[str, float]
    orbitals: tuple[RadialOrbital, ...] = field(repr=False)
    residuals: tuple[float, ...] = field(repr=False)
    warnings: tuple[str, ...]
    scf: SelfConsistentField = field(repr=False)

    @property
    def total_energy(self) -> float:
        """The sum of the `energies`."""
        return self.scf.total_energy

    @property
    def spin_polarized(self) -> bool:
        """Whether the two spins have their own orbitals."""
        return len(self.scf.density) == 2

    @property
    def basis(self) -> RadialBasis:
        """The finite elements of the last mesh."""
        return self.orbitals[0].basis

    def density(self, r: ArrayLike, derivative: int = 0, *, spin: str | None = None) -> Array:
        """Evaluate ρ (bohr⁻³) or dρ/dr at any r ≥ 0: the total, or that of one spin."""
        radial = self._select(self.scf.density, spin) * len(self.scf.density)
        return evaluate_density(self.basis, radial if spin is None else radial / 2, r, derivative)

    def hartree(self, r: ArrayLike) -> Array:
        """Evaluate the Hartree potential at any r ≥ 0."""
        electrons = find_atomic_number(self.symbol) - self.charge
        return evaluate_hartree(self.basis, self.scf.screening.hartree, electrons, r)

    def xc_potential(self, r: ArrayLike, *, spin: str | None = None) -> Array:
        """Evaluate the exchange-correlation potential at r > 0: one spin's, or their mean."""
        # A GGA potential goes as 1/r at the nucleus, and only its low modes act on the orbitals.
        scaled = self.basis.r * self._select(self.scf.screening.xc, spin)
        return self.basis.interpolate(scaled, r, degree=self.basis.degree) / np.asarray(r)

    def potential(self, r: ArrayLike, *, spin: str | None = None) -> Array:
        """Evaluate the whole Kohn-Sham potential at r > 0: one spin's, or their mean."""
        nuclear = -find_atomic_number(self.symbol) / np.asarray(r, dtype=float)
        return nuclear + self.hartree(r) + self.xc_potential(r, spin=spin)

    def _select(self, rows: Array, spin: str | None) -> Array:
        if spin not in (None, "up", "down"):
            raise InputError(f"unknown spin {spin!r}; give up, down or None")
        return rows.mean(axis=0) if spin is None else rows[0 if spin == "up" else -1]


def solve_atom(
    symbol: str,
    *,
    xc: str = "lda",
    relativity: str = "none",
    spin_polarized: bool = False,
    charge: float | None = None,
    configuration: str | None = None,
    accuracy: float = 1e-6,
    mixer: str = "anderson",
    max_iterations: int = 200,
    radius: float | None = None,
    relativistic_exchange: bool = True,
) -> Atom:
    """Solve the Kohn-Sham equations of an atom or ion. Not collective.

    Args:
        symbol: Chemical symbol.
        xc: ``lda``, ``pbe``, ``hartree`` or libxc names.
        relativity: ``none``, ``scalar`` (Koelling-Harmon, the density from the large component
            alone) or ``dirac`` (a shell is shared between its two j in proportion to 2j + 1).
        spin_polarized: Give each spin its own orbitals, and fill spin up first in each shell.
        charge: Net charge, whole or not. By default 0, or what ``configuration`` implies.
        configuration: Such as ``[He] 2s2 2p1.5 3s0``; by default the ground state. ``2p3/1`` sets
            the up and down electrons, and implies ``spin_polarized``.
        accuracy: For the total energy and the eigenvalues, in Ha; from 1e-10 to 1e-3.
        mixer: ``linear``, ``adaptive``, ``broyden`` or ``anderson``.
        max_iterations: The limit of the self-consistent loop on each mesh.
        radius: Puts a hard wall here, in bohr. By default the box grows until no state feels it.
        relativistic_exchange: Whether a relativistic ``lda`` atom gets MacDonald and Vosko's
            correction, as in NIST's tables. Other functionals never do.

    Returns:
        The atom. Check ``converged``: it is false if the loop failed or an electron is unbound.

    Raises:
        InputError: If the configuration is impossible, or the options contradict each other.
    """
    z, c = find_atomic_number(symbol), choose_speed_of_light(relativity)
    symbol, functional = symbol.capitalize(), create_functional(xc)
    shells = _choose_shells(symbol, charge, configuration)
    spin_polarized = spin_polarized or any(shell.up is not None for shell in shells)
    if spin_polarized and relativity == "dirac":
        raise InputError("a Dirac atom cannot be spin-polarised; use scalar relativity for that")
    if max_iterations < 1:
        raise InputError(f"the iteration limit must be at least 1, not {max_iterations}")
    corrected = relativistic_exchange and relativity != "none" and functional.name == "lda"
    interaction = Interaction(functional, speed_of_light=SPEED_OF_LIGHT if corrected else None)
    filling = _fill_levels(shells, relativity == "dirac", spin_polarized)
    problem = _Problem(z, filling, interaction, c, accuracy, mixer, max_iterations)
    solution, residuals = _solve_on_growing_meshes(problem, radius)

    scf, basis = solution.scf, solution.equation.basis
    nuclear = -z * float(basis.weights @ (scf.density.sum(axis=0) / basis.r))
    energies = {
        "kinetic": scf.one_electron_energy - nuclear,
        "electron_nuclear": nuclear,
        "hartree": scf.screening.hartree_energy,
        "xc": scf.screening.xc_energy,
    }
    bound = solution.equation.eigenvalues < 0
    orbitals = collect_orbitals(solution.equation, filling.values(), bound)
    failures, doubts = _find_faults(problem, solution, orbitals, is_confined=radius is not None)
    return Atom(
        symbol=symbol,
        charge=round(problem.charge, 12) + 0.0,
        configuration=format_configuration(shells),
        xc=functional.name,
        relativity=relativity,
        converged=not failures,
        energies=energies,
        orbitals=orbitals,
        residuals=tuple(residuals),
        warnings=(*failures, *doubts),
        scf=scf,
    )


@dataclass(frozen=True)
class _Problem:
    z: int
    filling: dict[Level, float]
    interaction: Interaction
    speed_of_light: float
    accuracy: float
    mixer: str
    max_iterations: int

    @property
    def occupations(self) -> Array:
        return np.array(list(self.filling.values()), dtype=float)

    @property
    def charge(self) -> float:
        return self.z - float(self.occupations.sum())


@dataclass(frozen=True)
class _Solution:
    """The atom on one mesh, with the estimated errors by element and by state."""

    equation: RadialEquation
    scf: SelfConsistentField
    element_errors: Array
    wall_errors: Array


def _choose_shells(symbol: str, charge: float | None, text: str | None) -> tuple[Shell, ...]:
    if text is None:
        return find_ground_state(symbol, charge or 0.0)
    shells = parse_configuration(text)
    electrons = sum(shell.occupation for shell in shells)
    implied = find_atomic_number(symbol) - electrons
    if electrons == 0:
        raise InputError(f"the configuration {text!r} has no electrons; occupy a shell")
    if charge is not None and not abs(charge - implied) < 1e-9:
        raise InputError(
            f"the configuration {text!r} gives {symbol} a charge of {implied:g}, not {charge:g}; "
            "leave the charge out"
        )
    return shells


def _fill_levels(shells: Sequence[Shell], is_dirac: bool, is_polarized: bool) -> dict[Level, float]:
    filling = {}
    for shell in shells:
        n, l, electrons = shell.n, shell.l, shell.occupation
        if is_dirac:
            for kappa in (l, -l - 1) if l else (-1,):
                filling[Level(n, l, kappa)] = electrons * 2 * abs(kappa) / shell.capacity
        elif is_polarized:
            up = min(electrons, shell.capacity / 2) if shell.up is None else shell.up
            filling[Level(n, l, spin="up")] = up
            filling[Level(n, l, spin="down")] = electrons - up
        else:
            filling[Level(n, l)] = electrons
    return filling


def _solve_on_growing_meshes(
    problem: _Problem, radius: float | None
) -> tuple[_Solution, list[float]]:
    """Refine and extend the mesh until the error estimates meet the accuracy."""
    accuracy, is_anion = problem.accuracy, problem.charge < -1e-9
    first_radius = (_ANION_RADIUS if is_anion else _RADIUS) if radius is None else radius
    basis = mesh.create_basis(problem.z, first_radius, problem.speed_of_light, accuracy)
    solution = _solve_on_mesh(problem, basis, None)
    residuals = list(solution.scf.residuals)
    for _ in range(_MOST_MESHES):
        eigenvalues, occupied = solution.equation.eigenvalues, problem.occupations > 0
        # An anion's level that would stay above zero without the wall will leak out of any box.
        leaks = is_anion and (eigenvalues - 2 * solution.wall_errors)[occupied].max() > 0
        could_bind = basis.radius < np.array(
            [_REACH * (level.n + 3) ** 2 for level in problem.filling]
        )
        held = np.where(eigenvalues < 0, solution.wall_errors > accuracy / 10, could_bind)
        extend = radius is None and bool(held.any()) and basis.radius < _LARGEST_RADIUS
        too_coarse = solution.element_errors > accuracy
        if not solution.scf.converged or (leaks and extend) or not (extend or too_coarse.any()):
            break
        basis = mesh.refine_basis(basis, too_coarse, extend)
        finer = _solve_on_mesh(problem, basis, solution)
        residuals += finer.scf.residuals
        if not finer.scf.converged and extend and eigenvalues[occupied].max() >= 0:
            break
        solution = finer
    return solution, residuals


def _solve_on_mesh(problem: _Problem, basis: RadialBasis, coarser: _Solution | None) -> _Solution:
    levels, occupations, r = list(problem.filling), problem.occupations, basis.r
    equation = RadialEquation(basis, levels, problem.speed_of_light)
    spins = np.array([level.spin == "down" for level in levels], dtype=int)
    filling = occupations * (spins == np.arange(spins.max() + 1)[:, None])

    def solve_orbitals(screening: Array) -> tuple[float, Array, Array]:
        equation.solve(screening[spins] - problem.z / r)
        density, slope = filling @ equation.compute_densities()
        return float(occupations @ equation.eigenvalues), density, slope

    if coarser is None:
        guess = np.tile(
            guess_screening(r, problem.z, problem.z - problem.charge), (len(filling), 1)
        )
    else:
        old = coarser.equation.basis
        inside = old.interpolate(old.r * coarser.scf.potential, r, degree=old.degree)
        guess = np.where(r > old.radius, occupations.sum(), inside) / r
    scf = iterate_to_self_consistency(
        basis,
        problem.interaction,
        solve_orbitals,
        guess,
        tolerance=problem.accuracy / 10,
        mixer=problem.mixer,
        max_iterations=problem.max_iterations,
    )
    logger.info(
        "%d unknowns out to %g bohr: %d steps, residual %.1e Ha",
        *(basis.size, basis.radius, len(scf.residuals), scf.residuals[-1]),
    )
    errors = mesh.estimate_element_errors(equation, -problem.z / r)
    element_errors = np.maximum(occupations @ errors, errors.max(axis=0))
    return _Solution(equation, scf, element_errors, mesh.estimate_wall_errors(equation))


def _find_faults(
    problem: _Problem, solution: _Solution, orbitals: Sequence[RadialOrbital], is_confined: bool
) -> tuple[list[str], list[str]]:
    """List what makes the result wrong, and what only touches a part of it."""
    scf, radius = solution.scf, solution.equation.basis.radius
    failures: list[str] = []
    doubts: list[str] = []
    if not scf.converged:
        failures.append(
            f"not converged: the residual is {scf.residuals[-1]:.1e} Ha after "
            f"{len(scf.residuals)} iterations; allow more, or try another mixer"
        )
        return failures, doubts
    for orbital, wall_error in zip(orbitals, solution.wall_errors, strict=True):
        faults = failures if orbital.occupation > 0 and not is_confined else doubts
        if not orbital.bound:
            faults.append(
                f"the {orbital.label} state is unbound: it lies at {orbital.eigenvalue:+.3g} Ha, "
                f"and only the wall at {radius:g} bohr holds it"
                + ("; the energies mean nothing, so remove electrons" if faults is failures else "")
            )
        elif wall_error > problem.accuracy and not is_confined:
            faults.append(
                f"the {orbital.label} state is barely bound: the wall at {radius:g} bohr may "
                f"raise it by {wall_error:.0e} Ha"
            )
    if not failures and (error := solution.element_errors.max()) > problem.accuracy:
        failures.append(f"not converged: the mesh may leave an error of {error:.0e} Ha")
    return failures, doubts
