"""The free atom from which the 3D solver starts: spherical, by Schrödinger's equation or ZORA's.

Everything here is dense linear algebra in NumPy, since projectors fill the matrices anyway and an
ordinary run must not wait for SciPy to load.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.units import SPEED_OF_LIGHT
from fem_ks.pseudo.augmentation import check_ultrasoft_use
from fem_ks.pseudo.data import Pseudopotential, ValenceShell
from fem_ks.pseudo.free_atom.ion import Ion
from fem_ks.pseudo.free_atom.valence import count_nodes, find_valence_shells
from fem_ks.pseudo.spin_orbit import list_js, weigh_j
from fem_ks.radial.basis import RadialBasis, close_in_on_cusp, find_outer_sign, grade_edges
from fem_ks.radial.configuration import Shell, find_atomic_number, find_ground_state
from fem_ks.radial.generalised import Filling, MeanField, guess_orbitals, solve_generalised
from fem_ks.radial.scf import SelfConsistentField, guess_screening, iterate_to_self_consistency
from fem_ks.radial.screening import (
    Interaction,
    evaluate_density,
    evaluate_hartree,
    is_local,
    require_local,
)
from fem_ks.radial.spectrum import diagonalise, update_states
from fem_ks.xc.functional import Functional, create_functional

logger = logging.getLogger(__name__)

_RADIUS = 40.0  # bohr; caesium's 6s, the widest ground-state orbital, feels it by under 1e-9 Ha
_DEGREE = 10
_HEAVY_DEGREE = 13  # beyond neon; at 10, the slopes' jumps between elements spoil a core's tables
_CUSP_ACCURACY = 1e-5  # Ha; what ZORA's singularity then costs is about a hundredth of it
_MOST_GENERALISED_STEPS = 40  # a loop that is going well takes 10 to 25


@dataclass(frozen=True, eq=False)
class FreeOrbital:
    """One shell of a free atom, or with spin-orbit coupling its part of one ``j``.

    ``coefficients`` give P = rR, positive in its outer lobe and normalised with the overlap.
    """

    n: int
    l: int
    occupation: float
    eigenvalue: float
    coefficients: Array = field(repr=False)
    j: float | None = None


@dataclass(frozen=True, eq=False)
class FreeAtom:
    """A self-consistent pseudo-atom or all-electron atom, in Hartree atomic units.

    Attributes:
        orbitals: In the order of the shells, then of j. An eigenvalue ≥ 0 marks a state that only
            the wall of the box holds.
        ion: The bare Hamiltonian.
        scf: The density and potentials at the quadrature points, and the loop's history.
        mean_field: The electrons' whole operator, where exact exchange or τ adds to the potential.
    """

    orbitals: tuple[FreeOrbital, ...]
    ion: Ion
    scf: SelfConsistentField
    mean_field: MeanField | None = None

    @property
    def basis(self) -> RadialBasis:
        """The basis of the orbitals and of `hamiltonian`."""
        return self.ion.basis

    @property
    def converged(self) -> bool:
        """Whether the loop reached its tolerance."""
        return self.scf.converged

    @property
    def total_energy(self) -> float:
        """The Kohn-Sham energy, including the model core's exchange and correlation.

        With exact exchange and an open shell, it is only near that of the configuration's average.
        """
        return self.scf.total_energy

    @property
    def hartree_energy(self) -> float:
        """½ ∫ ρ V_H."""
        return self.scf.screening.hartree_energy

    def hamiltonian(self, l: int, j: float | None = None) -> Array:
        """Assemble H for any l; its eigenvectors, with `overlap`, are the orbitals."""
        if self.mean_field:
            return self.ion.hamiltonian(l) + self.mean_field.assemble(l)
        return self.ion.hamiltonian(l, self.scf.potential[0], j)

    def overlap(self, l: int) -> Array:
        """Give S for any l: the mass matrix, plus P q Pᵀ if the atom is ultrasoft."""
        return self.ion.overlap(l).mass

    def screened_coupling(self, l: int) -> Array:
        """Give the D that is in `hamiltonian`; shape (n, n) for that channel's n projectors."""
        return self.ion.coupling(l, self.scf.potential[0])

    def density(self, r: ArrayLike, derivative: int = 0) -> Array:
        """Evaluate ρ (bohr⁻³, without the model core) or dρ/dr at any r ≥ 0.

        It includes any augmentation, with which it may be negative near the nucleus.
        """
        if self.ion.augmented:
            rho = self.scf.density[0] / (4 * np.pi * self.basis.r**2)
            return self.basis.interpolate(rho, r, derivative)
        return evaluate_density(self.basis, self.scf.density[0], r, derivative)

    def augmentation_density(self, r: ArrayLike, derivative: int = 0) -> Array:
        """Evaluate what an ultrasoft atom adds to its orbitals' Σ f |ψ|², or a derivative."""
        density = np.zeros(np.shape(r))
        for l, channel in self.ion.augmented.items():
            if own := [orbital for orbital in self.orbitals if orbital.l == l]:
                states = np.array([orbital.coefficients for orbital in own])
                occupancy = channel.occupy(states, np.array([o.occupation for o in own]))
                density += channel.evaluate_density(occupancy, r, derivative)
        return density

    def hartree(self, r: ArrayLike) -> Array:
        """Evaluate the Hartree potential of `density` at any r ≥ 0."""
        electrons = sum(orbital.occupation for orbital in self.orbitals)
        return evaluate_hartree(self.basis, self.scf.screening.hartree, electrons, r)


def solve_free_atom(
    species: Pseudopotential | str,
    functional: Functional,
    shells: Sequence[ValenceShell | Shell] | None = None,
    *,
    basis: RadialBasis | None = None,
    tolerance: float = 1e-8,
    spin_orbit: bool = False,
    zora: Callable[[Array], Array] | None = None,
) -> FreeAtom:
    """Solve the spherical, unpolarised atom. Not collective.

    Exact exchange spares an electron in an open shell all of its own charge, as in the average of
    a configuration, so hydrogen is exact with ``hf``. Plain fractional occupations would leave open
    shells far more diffuse than in any molecule, and some d shells unbound.

    The Minnesota functionals are too rough for the loop on some atoms, and a few f shells are not
    bound. The atom is then PBE's, or PBE0's for a hybrid, which shapes a basis nearly as well.

    Args:
        species: A pseudopotential, or a chemical symbol for the all-electron atom. An ultrasoft
            one takes only an LDA or a GGA.
        functional: Exchange and correlation.
        shells: The occupations, with all-electron quantum numbers; by default the neutral atom's.
        basis: By default one that gives the energy to 5e-7 Ha or better with the usual tables.
        tolerance: For the residual of the potential, in Ha.
        spin_orbit: Use the pseudopotential's ``j_channels``, with an LDA or a GGA. As in the Dirac
            atom, a shell is shared between its two j in proportion to 2j + 1.
        zora: For an all-electron atom, the V(r) of ZORA's kinetic energy.

    Returns:
        The atom, even if the loop failed; that is logged, and shows in ``converged``.
    """
    if not isinstance(species, str):
        check_ultrasoft_use(species, functional, spin_orbit)
    basis = basis or _create_basis(species, SPEED_OF_LIGHT if zora else np.inf)
    ion = Ion(species, basis, spin_orbit, zora)
    symbol = species if isinstance(species, str) else species.symbol
    if spin_orbit:
        require_local(functional, "spin-orbit coupling", "use an LDA or a GGA")
        if isinstance(species, str) or not species.j_channels:
            raise InputError(f"spin-orbit coupling needs a fully relativistic file for {symbol}")
    if shells is None:
        shells = (
            find_ground_state(species) if isinstance(species, str) else find_valence_shells(species)
        )
    states = [(s, j) for s in shells for j in (list_js(s.l) if spin_orbit else [None])]
    occupations = np.array([s.occupation * (weigh_j(s.l, j) if j else 1.0) for s, j in states])
    filling = Filling(
        ls=np.array([shell.l for shell, _ in states]),
        places=np.array([count_nodes(species, shell) for shell, _ in states]),
        occupations=occupations,
        spins=np.zeros(len(states), dtype=int),
        holes=np.minimum(occupations, 1)[None],
    )
    interaction = Interaction(functional, ion.core)
    guess = _guess_screening(species, ion, occupations.sum())
    if is_local(functional):
        js = [j for _, j in states]
        eigenvalues, coefficients, scf = _solve_local(
            ion, interaction, filling, js, guess, tolerance
        )
        mean_field = None
    else:
        start = guess_orbitals(basis, filling, lambda l: ion.hamiltonian(l, guess))
        eigenvalues, coefficients, scf, mean_field = solve_generalised(
            basis,
            interaction,
            filling,
            ion.hamiltonian,
            start,
            tolerance=tolerance,
            max_iterations=_MOST_GENERALISED_STEPS,
        )
        stand_in = create_functional("pbe0" if functional.exchange else "pbe")
        if functional != stand_in and not (
            scf.converged and eigenvalues[occupations > 0].max() < 0
        ):
            logger.info("the free %s atom is solved with %s instead", symbol, stand_in.name)
            return solve_free_atom(
                species, stand_in, shells, basis=basis, tolerance=tolerance, zora=zora
            )
    if not scf.converged:
        logger.warning("the free %s atom stopped at a residual of %.0e", symbol, scf.residuals[-1])
    orbitals = (
        FreeOrbital(s.n, s.l, float(f), float(level), find_outer_sign(vector) * vector, j)
        for (s, j), f, level, vector in zip(
            states, occupations, eigenvalues, coefficients, strict=True
        )
    )
    return FreeAtom(tuple(orbitals), ion, scf, mean_field)


def replace_pseudopotential(atom: FreeAtom, pseudo: Pseudopotential) -> FreeAtom:
    """Give the orbitals of a slightly different pseudopotential, with the screening held fixed."""
    atom = replace(atom, ion=Ion(pseudo, atom.basis))
    ls = {orbital.l for orbital in atom.orbitals}
    spectra = {l: diagonalise(atom.ion.overlap(l), atom.hamiltonian(l)) for l in ls}
    orbitals = []
    for orbital in atom.orbitals:
        values, vectors = spectra[orbital.l]
        same = np.argmin(abs(values - orbital.eigenvalue))
        orbitals.append(replace(orbital, eigenvalue=values[same], coefficients=vectors[same]))
    return replace(atom, orbitals=tuple(orbitals))


def _solve_local(
    ion: Ion,
    interaction: Interaction,
    filling: Filling,
    js: Sequence[float | None],
    guess: Array,
    tolerance: float,
) -> tuple[Array, Array, SelfConsistentField]:
    """Give the eigenvalues, coefficients and field of a functional that is only a potential."""
    basis, occupations = ion.basis, filling.occupations
    keys = list(zip(filling.ls.tolist(), js, strict=True))
    channels = {key: np.flatnonzero([other == key for other in keys]) for key in keys}
    eigenvalues, coefficients = np.zeros(len(occupations)), np.zeros((len(occupations), basis.size))

    def solve_orbitals(screening: Array) -> tuple[float, Array, Array]:
        density = np.zeros_like(basis.r)
        for (l, j), own in channels.items():
            H = ion.hamiltonian(l, screening[0], j)
            eigenvalues[own], coefficients[own] = update_states(
                ion.overlap(l), H, filling.places[own], coefficients[own]
            )
            density += ion.compute_density(l, coefficients[own], occupations[own])
        return float(occupations @ eigenvalues), density[None], basis.differentiate(density[None])

    scf = iterate_to_self_consistency(
        basis, interaction, solve_orbitals, guess[None], tolerance=tolerance
    )
    return eigenvalues, coefficients, scf


def _create_basis(species: Pseudopotential | str, speed_of_light: float) -> RadialBasis:
    if isinstance(species, str):
        charge = find_atomic_number(species)
        edges = grade_edges(1.5 / charge, _RADIUS, 1.7)
        edges = close_in_on_cusp(edges, charge, speed_of_light, _CUSP_ACCURACY)
        return RadialBasis(edges, _DEGREE if charge <= 10 else _HEAVY_DEGREE)
    if species.augmentation:
        # Its projectors end abruptly; in the usual basis, that costs nickel 3e-5 Ha.
        inner = np.linspace(0, 2.5, 10, endpoint=False)
        return RadialBasis(np.r_[inner, 2.5 + grade_edges(0.6, _RADIUS - 2.5, 1.7)], _DEGREE)
    return RadialBasis(grade_edges(0.4, _RADIUS, 1.5), _DEGREE)


def _guess_screening(species: Pseudopotential | str, ion: Ion, electrons: float) -> Array:
    r = ion.basis.r
    if isinstance(species, str):
        return guess_screening(r, find_atomic_number(species), electrons)
    # Too little screening is the safe side: with too much, d and f shells start out unbound.
    cloud = min(electrons, species.z_valence)
    return max(cloud - 1.5, cloud / 2) / np.hypot(r, 1.0)
