"""The energy as a function of the density matrix γ among the states near the Fermi level.

E(γ) = Σ f ε + tr γε − ∫ V_in ρ(γ) + E_fields[ρ(γ)], where ε are the Ritz values of H[V_in] and the
sum is over the states outside. That is the exact Kohn-Sham energy of those orbitals.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.operators.system import Occupied
from fem_ks.kohn_sham.problem.channels import Orbitals, list_occupied, sum_levels
from fem_ks.occupations.ensembles import Ensembles, join
from fem_ks.occupations.entropy import Entropy

# Exchange's curvature is infinite where a spin has no density, so it is taken as if each state
# held at least this much.
_LEAST_SHARE = 0.1
_ALIKE = 1e-6  # shares that differ by less belong to one shell


@dataclass(frozen=True, eq=False)
class Point:
    """A member of the `Ensembles`, with its energy, ∂E/∂γ and density."""

    gamma: Array
    energy: float
    slope: Array
    density: Array


class _AugmentedPairs:
    """What any augmentation adds to the product of two states of a spin's block."""

    def __init__(self, hamiltonian: Hamiltonian, blocks: Sequence[Array]) -> None:
        self._potential, self._quadrature = hamiltonian.potential, hamiltonian.system.quadrature
        term = hamiltonian.system.augmentation
        self._charges = term.charges if term else None
        self._moments = [term.measure_pairs(block) for block in blocks] if term else []

    def expand(self, spin: int, gamma: Array) -> Array | float:
        """Give the field of a density matrix."""
        if not self._charges:
            return 0.0
        moments = np.tensordot(self._moments[spin], gamma)
        return self._charges.expand(moments, self._quadrature, self._potential.shape[1])

    def integrate(self, spin: int, potential: Array) -> Array | float:
        """Give the matrix of a potential's difference from the Hamiltonian's."""
        if not self._charges:
            return 0.0
        change = potential[spin] - self._potential[spin]
        slopes = self._charges.integrate(change, self._quadrature)
        return np.tensordot(slopes, self._moments[spin], 1)

    def add_products(self, spin: int, products: Array) -> None:
        """Add to the values of the pairs in the upper triangle."""
        if self._charges:
            moments = self._moments[spin]
            i, j = np.triu_indices(moments.shape[1])
            self._charges.add_values(moments[:, i, j].T, self._quadrature, products)


class ActiveSpace:
    """Its construction and its methods are collective.

    Args:
        states: Each channel's Ritz pairs of the present matrices, filled from the lowest up.
        windows: Those of them that may share electrons.
        whole: Whether each must be full or empty.
        entropy: That of any smearing which has filled them.

    Attributes:
        hamiltonian: The given one, with field terms that have advanced to the last point.
    """

    _ensembles_type = Ensembles

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        states: Sequence[Orbitals],
        windows: Sequence[slice],
        whole: bool,
        entropy: Entropy | None = None,
    ) -> None:
        self.hamiltonian, self._states, self._windows = hamiltonian, states, windows
        self._channels, model = [each.channel for each in states], hamiltonian.model
        parts = list(zip(states, windows, strict=True))
        self.blocks = [each.vectors[:, window] for each, window in parts]
        self._levels = [each.values[window] for each, window in parts]
        shares = [each.occupations[window] / each.channel.weight for each, window in parts]
        traces = [float(f.sum()) for f in shares]
        sizes, traces = tuple(map(len, shares)), [sum(traces)] if model.free_moment else traces
        self.ensembles = self._ensembles_type(sizes, tuple(traces), whole, entropy)
        self._aufbau = self.ensembles.join([np.diag(f) for f in shares])
        outside = [each.occupy(each.occupations * _mask_outside(each, w)) for each, w in parts]
        self._band = sum_levels(outside)
        self._density = hamiltonian.system.compute_density(outside)
        self._fields = [
            hamiltonian.system.evaluate_states(self._list_functions(block)) for block in self.blocks
        ]
        self._augmented = _AugmentedPairs(hamiltonian, self.blocks)
        self._variables = hamiltonian.system.compute_variables(list_occupied(outside))
        # The derivative of those with respect to γ; shape (spins, variables, entries of γ).
        self._response = np.zeros((*self._variables.shape, len(self._aufbau)))
        entries = self.ensembles.split(np.arange(len(self._aufbau))) if self._variables.size else []
        for channel, block, places in zip(self._channels, self.blocks, entries, strict=False):
            if places.size:
                i, j = np.indices(places.shape).reshape(2, -1)
                measured = hamiltonian.system.measure(block[:, i], block[:, j])
                self._response[channel.spin][:, places.ravel()] = channel.weight * measured

    def carry_over(self, held: Occupied) -> Array:
        """Give the γ nearest to that of other orbitals; with none, the aufbau principle's."""
        matrices = []
        for channel, block, (old, f) in zip(self._channels, self.blocks, held, strict=False):
            overlaps = self.hamiltonian.system.overlap(block, old)
            matrices.append(overlaps * (f / channel.weight) @ overlaps.conj().T)
        return self.ensembles.project(self.ensembles.join(matrices)) if held else self._aufbau

    def evaluate(self, gamma: Array) -> Point:
        """Give the energy and its gradient."""
        hamiltonian, density = self.hamiltonian, self.compute_density(gamma)
        evaluation = hamiltonian.evaluate(density)
        self.hamiltonian, potential = evaluation.hamiltonian, evaluation.potential
        energy = self._band + evaluation.energy
        energy -= hamiltonian.system.quadrature.integrate(hamiltonian.potential * density)
        variables = self._variables + self._response @ gamma
        dependent, rates = hamiltonian.system.evaluate_dependent(variables)
        energy += dependent - np.vdot(hamiltonian.slopes, variables)
        change = (potential - hamiltonian.potential) * hamiltonian.system.quadrature.weights
        change[:, 0] /= 2
        slopes = []
        for channel, psi, levels, matrix in zip(
            self._channels, self._fields, self._levels, self.ensembles.split(gamma), strict=True
        ):
            own = change[channel.spin].astype(psi.dtype)
            half = np.einsum("kp,nkp->np", own[:4], psi) @ psi[:, 0].T
            for by_tau in own[4:]:
                half += np.tensordot(by_tau / 4 * psi[:, 1:], psi[:, 1:], ((1, 2), (1, 2)))
            half = sum_over_ranks(hamiltonian.system.comm, half.astype(float))
            half = self._to_states(half) + self._augmented.integrate(channel.spin, potential) / 2
            slopes.append(channel.weight * (np.diag(levels) + half + half.conj().T))
            energy += channel.weight * levels @ matrix.diagonal().real
        slope = self.ensembles.join(slopes) + np.tensordot(
            rates - hamiltonian.slopes, self._response
        )
        return Point(gamma, float(energy), slope, density)

    def estimate_curvature(self, gamma: Array) -> Array:
        """Give about ∂²E/∂γ²."""
        shares = (np.linalg.eigh(matrix) for matrix in self.ensembles.split(gamma))
        padded = [U * np.maximum(f, _LEAST_SHARE) @ U.conj().T for f, U in shares]
        products, places, signs, first = [], [], [], 0
        for channel, psi in zip(self._channels, self._fields, strict=True):
            own, place, sign = self._multiply_states(psi[:, 0])
            self._augmented.add_products(channel.spin, own)
            own *= channel.weight
            products.append(own)
            places.append(first + place)
            signs.append(sign)
            first += len(own)
        density, order = self.compute_density(self.ensembles.join(padded)), join(places)
        terms = self.hamiltonian.field_terms
        curvature = sum(term.estimate_curvature(density, products) for term in terms)
        by_entry = np.asarray(curvature)[np.ix_(order, order)] * np.outer(*[join(signs)] * 2)
        return by_entry + self._find_dependent_curvature()

    def find_orbitals(self, gamma: Array) -> list[Orbitals]:
        """Give all states, those of the windows turned into γ's own. Not collective."""
        orbitals = []
        for each, window, matrix in zip(
            self._states, self._windows, self.ensembles.split(gamma), strict=True
        ):
            shares, rotation = self._diagonalise(matrix, each.values[window])
            values, errors, f = each.values.copy(), each.errors.copy(), each.occupations.copy()
            values[window], errors[window] = (
                np.array([values, errors])[:, window] @ abs(rotation) ** 2
            )
            f[window] = each.channel.weight * shares
            vectors = each.vectors.copy()
            vectors[:, window] = vectors[:, window] @ rotation
            orbitals.append(Orbitals(values, vectors, errors, each.channel, f))
        return orbitals

    def compute_density(self, gamma: Array) -> Array:
        density = self._density.copy()
        for channel, psi, matrix in zip(
            self._channels, self._fields, self.ensembles.split(gamma), strict=True
        ):
            shares = self._to_functions(channel.weight * matrix).astype(psi.dtype)
            part = np.einsum("np,nkp->kp", shares @ psi[:, 0], psi)
            part[1:] *= 2
            density[channel.spin, :4] += part + self._augmented.expand(channel.spin, shares)
            for tau in density[channel.spin, 4:]:
                tau += np.einsum("nkp,nkp->p", np.tensordot(shares, psi[:, 1:], 1), psi[:, 1:]) / 2
        return density

    def _list_functions(self, block: Array) -> Array:
        """The real scalar functions that some states are made of."""
        return block

    def _to_functions(self, matrix: Array) -> Array:
        """A density matrix among the states, as one among those functions."""
        return matrix

    def _to_states(self, matrix: Array) -> Array:
        """An operator's matrix among those functions, as that among the states."""
        return matrix

    def _multiply_states(self, values: Array) -> tuple[Array, Indices, Array]:
        """The distinct ∂ρ/∂γ of one electron; and each entry of γ as one of them, with a sign."""
        i, j = np.triu_indices(len(values))
        place = np.empty((len(values), len(values)), dtype=int)
        place[i, j] = place[j, i] = np.arange(len(i))
        return values[i] * values[j], place, np.ones(place.shape)

    def _diagonalise(self, gamma: Array, levels: Array) -> tuple[Array, Array]:
        """γ's eigenpairs, by ascending energy. Within a shell they diagonalise the levels too."""
        shares, rotation = np.linalg.eigh(gamma)
        shares = np.where(abs(shares - shares.round()) < _ALIKE, abs(shares.round()), shares)
        for shell in np.split(np.arange(len(shares)), np.flatnonzero(np.diff(shares) > _ALIKE) + 1):
            part = rotation[:, shell]
            rotation[:, shell] = part @ np.linalg.eigh(part.conj().T * levels @ part)[1]
        order = np.argsort(levels @ abs(rotation) ** 2)
        return shares[order], rotation[:, order]

    def _find_dependent_curvature(self) -> Array:
        """By differences over a whole electron, which is exact for a quadratic."""
        evaluate, changes = (
            self.hamiltonian.system.evaluate_dependent,
            np.moveaxis(self._response, 2, 0),
        )
        rates = np.array([evaluate(self._variables + change)[1] for change in changes])
        return np.tensordot(rates - evaluate(self._variables)[1], self._response)


def _mask_outside(orbitals: Orbitals, window: slice) -> Array:
    numbers = np.arange(len(orbitals.values))
    return (numbers < window.start) | (numbers >= window.stop)
