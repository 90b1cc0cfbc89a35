"""Rough states of a molecule to start from: the free atoms' orbitals, and smooth waves."""

from collections.abc import Iterable
from itertools import accumulate, compress, repeat
from typing import Protocol

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.crystal.kpoints import KPoint
from fem_ks.fem.enriched.basis import Basis
from fem_ks.kohn_sham.discrete.discretisation import Discretisation
from fem_ks.terms.base import Ions

# For each state. With fewer, as in lithium, states of p character would be missed.
ENOUGH_ORBITALS = 1.5


class Guess(Protocol):
    """Its calls are collective.

    Attributes:
        is_close: Whether the occupied states have only a short way to go from it.
        serves_all: Whether one block will do for all channels.
    """

    is_close: bool
    serves_all: bool

    def __call__(self, kpoint: KPoint, count: int) -> Array:
        """Give a consistent block whose span holds rough versions of the lowest states."""


class AtomicGuess:
    """A `Guess`."""

    serves_all = True

    def __init__(self, basis: Basis, ions: Ions, discretisation: Discretisation) -> None:
        self._basis, self._ions, self._discretisation = basis, ions, discretisation
        self.is_close = len(ions) > 0

    def __call__(self, kpoint: KPoint, count: int) -> Array:
        sites = self._basis.enrichment.sites
        kinds = [s.are_orbitals for species in self._ions.species for s in species.enrichment]
        if sum(site.table.size for site in compress(sites, kinds)) < ENOUGH_ORBITALS * count:
            kinds = [True] * len(sites)
        orbitals = sum(site.table.size for site in compress(sites, kinds))
        if count > orbitals:
            return self.tabulate_sites(kinds, count + 2 - orbitals)
        return self.tabulate_sites(kinds, real=np.float32)  # it is twice as wide as the states

    def tabulate_sites(
        self,
        chosen: Iterable[bool] = repeat(True),
        waves: int = 0,
        real: type[np.floating] = np.float64,
    ) -> Array:
        """Give a consistent block of the enrichment's own functions, and then some waves."""
        basis, positions = self._basis, self._ions.positions
        space, enrichment = basis.space, basis.enrichment
        x = space.locate_nodes(basis.quadrature)
        firsts = accumulate((site.table.size for site in enrichment.sites), initial=0)
        sites = list(compress(zip(enrichment.sites, firsts, strict=False), chosen))
        width = sum(site.table.size for site, _ in sites) + waves
        block, column = np.zeros((basis.size, width), real), 0
        axis = np.argmax(positions.var(axis=0)) if sites else 0
        for site, first in sites:
            size, centre = site.table.size, positions[site.atom]
            near = np.flatnonzero(abs(x[axis] - centre[axis]) < site.table.reach)
            block[near, column : column + size] = site.table.evaluate(centre, x[:, near].copy()).T
            is_same = enrichment.numbers[:, None] == first + np.arange(size)
            block[space.size :, column : column + size] = is_same
            column += size
        block[: space.size, column:] = self._create_waves(x, waves)
        block[self._discretisation.unknowns.fixed] = 0
        return space.halo.update_ghosts(block)

    def _create_waves(self, x: Array, count: int) -> Array:
        """Smooth functions of no symmetry, the same whatever the number of ranks."""
        if not count:
            return np.empty((x.shape[1], 0))
        offsets = x.T - self._discretisation.centre
        distances = np.linalg.norm(offsets, axis=1)
        width = self._basis.comm.allreduce(distances.max(initial=0), max) / 3
        generator = np.random.default_rng(0)
        wave_vectors = generator.normal(size=(3, count)) * count ** (1 / 3) / width
        waves = np.cos(offsets @ wave_vectors + generator.uniform(0, np.pi, count))
        return waves * np.exp(-((distances / width) ** 2))[:, None]
