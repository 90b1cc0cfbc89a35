"""Self-consistent all-electron atoms and ions, with a point nucleus and a spherical density."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.units import SPEED_OF_LIGHT
from fem_ks.radial.basis import RadialBasis
from fem_ks.radial.configuration import (
    Shell,
    find_atomic_number,
    find_ground_state,
    format_configuration,
    parse_configuration,
)
from fem_ks.radial.equation import Level, choose_speed_of_light
from fem_ks.radial.orbitals import RadialOrbital, collect_orbitals
from fem_ks.radial.refinement import Problem, find_faults, solve_on_growing_meshes
from fem_ks.radial.scf import SelfConsistentField
from fem_ks.radial.screening import (
    Interaction,
    evaluate_density,
    evaluate_hartree,
    require_local,
)
from fem_ks.radial.zora import create_zora_potential
from fem_ks.xc.functional import create_functional


@dataclass(frozen=True, eq=False)
class Atom:
    """A solved all-electron atom or ion, in Hartree atomic units.

    Attributes:
        symbol: Chemical symbol.
        charge: Net charge.
        configuration: The occupations, as text that `solve_atom` accepts.
        xc: The functional's canonical name.
        relativity: ``none``, ``scalar``, ``dirac`` or ``zora``.
        converged: False if the loop failed or an occupied state is unbound; see ``warnings``.
        energies: The terms ``kinetic``, ``electron_nuclear``, ``hartree`` and ``xc``; and
            ``exact_exchange`` if the functional has any, which ``xc`` then leaves out.
        orbitals: By n, then l, then j or spin.
        residuals: The density-weighted error of the potential at each step, on all meshes.
        warnings: What is doubtful about the result.
        scf: The density and potentials at the quadrature points of `basis`.
        zora_potential: With ``zora``, the V(r) of its kinetic energy, for r > 0.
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
    zora_potential: Callable[[Array], Array] | None = field(default=None, repr=False)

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
        """Evaluate the exchange-correlation potential at r > 0: one spin's, or their mean.

        Exact exchange and a meta-GGA's term in τ are not potentials, and are left out.
        """
        # A GGA potential goes as 1/r at the nucleus, and only its low modes act on the orbitals.
        scaled = self.basis.r * self._select(self.scf.screening.xc, spin)
        return self.basis.interpolate(scaled, r, degree=self.basis.degree) / np.asarray(r)

    def potential(self, r: ArrayLike, *, spin: str | None = None) -> Array:
        """Evaluate the nucleus's, the Hartree and `xc_potential` together, at r > 0."""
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
        xc: ``lda``, ``pbe``, ``hartree``, ``hf``, a hybrid such as ``pbe0``, a meta-GGA such as
            ``r2scan``, or libxc names. Only an LDA or a GGA goes with relativity.
        relativity: ``none``, ``scalar`` (Koelling-Harmon, the density from the large component
            alone), ``dirac`` (a shell is shared between its two j in proportion to 2j + 1), or
            ``zora`` (scalar; the kinetic energy holds the neutral LDA atom's potential, or the bare
            nucleus's for a cation with at most one electron).
        spin_polarized: Give each spin its own orbitals, and fill spin up first in each shell.
        charge: Net charge, whole or not. By default 0, or what ``configuration`` implies.
        configuration: Such as ``[He] 2s2 2p1.5 3s0``; by default the ground state. ``2p3/1`` sets
            the up and down electrons, and implies ``spin_polarized``.
        accuracy: For the total energy and the eigenvalues, in Ha; from 1e-10 to 1e-3.
        mixer: ``linear``, ``adaptive``, ``broyden`` or ``anderson``.
        max_iterations: The limit of the self-consistent loop on each mesh.
        radius: Puts a hard wall here, in bohr. By default the box grows until no state feels it.
        relativistic_exchange: Whether a ``scalar`` or ``dirac`` atom with ``lda`` gets MacDonald
            and Vosko's correction, as in NIST's tables. Other atoms never do.

    Returns:
        The atom. Check ``converged``: it is false if the loop failed or an electron is unbound.

    Raises:
        InputError: If the configuration is impossible, or the options contradict each other.
    """
    z, c = find_atomic_number(symbol), choose_speed_of_light(relativity)
    symbol, functional = symbol.capitalize(), create_functional(xc)
    if functional.vv10:
        raise InputError(f"a radial atom is not built for VV10, which {functional.name} has")
    shells = _choose_shells(symbol, charge, configuration)
    spin_polarized = spin_polarized or any(shell.up is not None for shell in shells)
    if spin_polarized and relativity == "dirac":
        raise InputError("a Dirac atom cannot be spin-polarised; use scalar relativity for that")
    if relativity != "none":
        require_local(
            functional, f"relativity {relativity}", "use relativity none, an LDA or a GGA"
        )
    if max_iterations < 1:
        raise InputError(f"the iteration limit must be at least 1, not {max_iterations}")
    is_nist_model = relativity in ("scalar", "dirac") and functional.name == "lda"
    corrected = relativistic_exchange and is_nist_model
    interaction = Interaction(functional, speed_of_light=SPEED_OF_LIGHT if corrected else None)
    filling = _fill_levels(shells, relativity == "dirac", spin_polarized)
    problem = Problem(z, filling, interaction, c, accuracy, mixer, max_iterations, radius)
    if relativity == "zora":
        problem = replace(problem, zora_potential=_choose_zora_potential(symbol, problem))
    solution, residuals = solve_on_growing_meshes(problem)

    scf, basis = solution.scf, solution.equation.basis
    nuclear = -z * float(basis.weights @ (scf.density.sum(axis=0) / basis.r))
    energies = {
        "kinetic": scf.one_electron_energy - nuclear,
        "electron_nuclear": nuclear,
        "hartree": scf.screening.hartree_energy,
        "xc": scf.screening.xc_energy,
    }
    if functional.exchange:
        energies["exact_exchange"] = scf.exact_exchange_energy
    bound = solution.equation.eigenvalues < 0
    orbitals = collect_orbitals(solution.equation, filling.values(), bound)
    failures, warnings = find_faults(problem, solution, orbitals)
    if charge is None and z > 2 and problem.charge < z - 1 and all(s.n > 1 for s in shells):
        warnings = [*warnings, "the 1s shell is empty; if a core is meant, name it, as in [He] 2s2"]
    if functional.exchange and (open_shells := _list_partly_filled(orbitals)):
        warnings.append(
            f"the electrons of {open_shells} are spread evenly over m or spin, so exact exchange "
            "leaves part of their self-repulsion; this is an ensemble, not the atom's ground state"
        )
    return Atom(
        symbol=symbol,
        charge=problem.charge,
        configuration=format_configuration(shells),
        xc=functional.name,
        relativity=relativity,
        converged=not failures,
        energies=energies,
        orbitals=orbitals,
        residuals=tuple(residuals),
        warnings=(*failures, *warnings),
        scf=scf,
        zora_potential=problem.zora_potential,
    )


def _choose_zora_potential(symbol: str, problem: Problem) -> Callable[[Array], Array]:
    """Give the element's potential, or for a hydrogen-like ion the one that has a closed form."""
    z, charge = problem.z, problem.charge
    if charge > 0 and z - charge <= 1:
        return partial(np.divide, -z)
    return create_zora_potential(symbol)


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


def _list_partly_filled(orbitals: Sequence[RadialOrbital]) -> str:
    return ", ".join(
        o.label for o in orbitals if 0 < o.occupation < (2 * o.l + 1) * (1 if o.spin else 2)
    )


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
