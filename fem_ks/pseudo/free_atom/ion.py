"""The bare nucleus or pseudopotential of a free atom, as matrices in a radial basis."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.units import SPEED_OF_LIGHT
from fem_ks.pseudo.augmentation import slice_channels
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.radial.basis import RadialBasis
from fem_ks.radial.configuration import LETTERS, find_atomic_number
from fem_ks.radial.spectrum import Overlap, diagonalise
from fem_ks.radial.spline import Spline


class AugmentedChannel:
    """What an ultrasoft pseudopotential adds to the overlap, H and the density for one l.

    Args:
        loads: ⟨β_i|φ⟩ for each function φ of the basis; shape (n, size).
        functions: Q^0_ij on the pseudopotential's grid; shape (n, n, points).
        charges: Their integrals q_ij.

    Attributes:
        overlap: M + P q Pᵀ.
        values: r² Q^0_ij at the quadrature points.
    """

    def __init__(
        self, basis: RadialBasis, loads: Array, grid: Array, functions: Array, charges: Array
    ) -> None:
        self.loads, self.charges, self._functions = loads, charges, Spline(grid, functions)
        self.overlap = Overlap(basis.mass + loads.T @ charges @ loads)
        self.values = basis.r**2 * basis.project(self._functions, grid)

    def occupy(self, states: Array, occupations: Array) -> Array:
        """Give Σ f ⟨β_i|ψ⟩⟨ψ|β_j⟩ of states with shape (states, size)."""
        projections = states @ self.loads.T
        return projections.T * occupations @ projections

    def evaluate_density(self, occupancy: Array, r: ArrayLike, derivative: int = 0) -> Array:
        """Evaluate the ρ that goes with the result of `occupy`, or a derivative."""
        return np.tensordot(occupancy, self._functions(r, derivative)) / (4 * np.pi)


class Ion:
    """The kinetic energy and the bare nucleus or pseudopotential, in a radial basis.

    Only with ``spin_orbit`` can it be asked for a j. Without a j, H is the average over j.

    Attributes:
        species: The pseudopotential, or the symbol of the bare nucleus.
        local: The local potential at the quadrature points, in Ha.
        core: The model core's ρ and dρ/dr there, shape (2, points), if there is one.
        zora: The V(r) in ZORA's kinetic energy, if that is the one.
        augmented: The channels by l, if the pseudopotential is ultrasoft; else empty.
    """

    def __init__(
        self,
        species: Pseudopotential | str,
        basis: RadialBasis,
        spin_orbit: bool = False,
        zora: Callable[[Array], Array] | None = None,
    ) -> None:
        self.species, self.basis, self.zora, r = species, basis, zora, basis.r
        self.core: Array | None = None
        self.augmented: dict[int, AugmentedChannel] = {}
        self._loads: dict[tuple[int, float | None], Array] = {}
        self._couplings: dict[tuple[int, float | None], Array] = {}
        self._kinetic: dict[int, Array] = {}
        if isinstance(species, str):
            self.local = -find_atomic_number(species) / r
            return
        channels = [*species.channels, *(species.j_channels if spin_orbit else ())]
        tables = Spline(species.r, np.vstack([species.local, *(c.projectors for c in channels)]))

        def sample(r: Array) -> Array:
            values = tables(r)
            values[0, r > species.r[-1]] = -species.z_valence / r[r > species.r[-1]]
            values[1:] *= r
            return values

        # Projectors often end in a kink; merely sampling them costs iron 3e-3 Ha.
        self.local, *projectors = basis.project(sample, species.r)
        if species.core_density is not None:
            core = Spline(species.r, species.core_density)
            self.core = np.array([core(r), core(r, 1)])
        for channel in channels:
            key = channel.l, channel.j
            self._loads[key] = np.array([basis.load(projectors.pop(0)) for _ in channel.projectors])
            self._couplings[key] = channel.coupling
        self._augment(species)

    def _augment(self, pseudo: Pseudopotential) -> None:
        if pseudo.augmentation is None:
            return
        functions, charges = pseudo.augmentation.functions[0], pseudo.augmentation.charges
        for l, own in slice_channels(pseudo.channels).items():
            tables = pseudo.r, functions[own, own], charges[own, own]
            try:
                self.augmented[l] = AugmentedChannel(self.basis, self._loads[l, None], *tables)
            except np.linalg.LinAlgError:
                raise InputError(
                    f"the ultrasoft pseudopotential of {pseudo.symbol} ({pseudo.source}) gives "
                    f"some {LETTERS[l]} states a negative norm; the file is damaged or badly made"
                ) from None

    def overlap(self, l: int) -> Overlap | RadialBasis:
        """Give what holds the overlap matrix of one l, as ``mass``."""
        return self.augmented[l].overlap if l in self.augmented else self.basis

    def coupling(self, l: int, screening: Array | float = 0.0, j: float | None = None) -> Array:
        """Give D, plus ∫ V Q if ultrasoft; V is the local potential and the screening."""
        bare = self._couplings.get((l, j), np.zeros((0, 0)))
        if l not in self.augmented:
            return bare
        return bare + self.augmented[l].values @ (self.basis.weights * (self.local + screening))

    def hamiltonian(self, l: int, screening: Array | float = 0.0, j: float | None = None) -> Array:
        """Assemble H for one l, with a screening potential given at the quadrature points."""
        if l not in self._kinetic:
            inverse_mass = self.inverse_mass(self.basis.r) if self.zora else None
            self._kinetic[l] = self.basis.kinetic(l, inverse_mass)
        matrix = self._kinetic[l]
        if (loads := self._loads.get((l, j))) is not None:
            matrix = matrix + loads.T @ self.coupling(l, screening, j) @ loads
        return matrix + self.basis.potential_matrix(self.local + screening)

    def inverse_mass(self, r: Array) -> Array:
        """Evaluate the K of the kinetic energy ½ ∫ K |∇ψ|², at r > 0."""
        return 1 / (1 - self.zora(r) / (2 * SPEED_OF_LIGHT**2)) if self.zora else np.ones_like(r)

    def solve(self, l: int, screening: Array, j: float | None = None) -> tuple[Array, Array]:
        """Give all eigenvalues of H, ascending, and the coefficients of the states as rows."""
        return diagonalise(self.overlap(l), self.hamiltonian(l, screening, j))

    def compute_density(self, l: int, states: Array, occupations: Array) -> Array:
        """Give 4πr²ρ at the quadrature points, for states of one l with shape (states, size)."""
        density = occupations @ self.basis.at_quadrature(states) ** 2
        if channel := self.augmented.get(l):
            density += np.tensordot(channel.occupy(states, occupations), channel.values)
        return density
