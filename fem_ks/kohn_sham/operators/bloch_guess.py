"""Rough Bloch states to start from: sums of the free atoms' orbitals, and plane waves."""

import numpy as np

from fem_ks.atoms.neutral_atom import fade
from fem_ks.core.arrays import Array, Mask
from fem_ks.crystal.kpoints import KPoint
from fem_ks.crystal.lattice import create_lattice
from fem_ks.fem.enriched.basis import Basis
from fem_ks.fem.enriched.folding import SINGLE, Pattern, Series
from fem_ks.kohn_sham.operators.atomic_guess import ENOUGH_ORBITALS
from fem_ks.terms.base import Ions

_SPILL = 5.0  # bohr that the waves reach beyond the atoms, along an open axis
_FEW_ORBITALS = 60  # up to so many, a better start is worth all the polarisation functions


class BlochGuess:
    """A `Guess`. Its construction is collective.

    Args:
        left_out: The electrons of a site's orbitals, beyond the radius at which they end.
    """

    is_close = serves_all = False

    def __init__(self, basis: Basis, ions: Ions, left_out: float = 2e-3) -> None:
        self._basis, self._ions = basis, ions
        self._x = basis.space.locate_nodes(basis.quadrature).T
        shells = [each for species in ions.species for each in species.enrichment]
        self._are_orbitals = np.repeat(
            [s.are_orbitals for s in shells], [s.table.size for s in shells]
        )
        self._are_valence = np.repeat(
            [
                each is species.enrichment[0]
                for species in ions.species
                for each in species.enrichment
            ],
            [s.table.size for s in shells],
        )
        radii = {s.table: s.table.find_radius(np.ones(s.table.size), left_out) for s in set(shells)}
        entries, values = [], []
        for number, site in enumerate(basis.enrichment.sites):
            radius = radii[site.table]
            rows, shifts, offsets = ions.lattice.find_images(
                ions.positions[site.atom] - self._x, radius
            )
            window = fade(np.linalg.norm(offsets, axis=1), 0.6 * radius, radius)
            entries.append(np.c_[np.full(len(rows), number), rows, shifts])
            values.append((site.table.evaluate(np.zeros(3), -offsets.T) * window).T)
        table, widths = np.vstack(entries), np.array([each.table.size for each in shells])
        pattern = Pattern(basis.size, widths, table[:, 0], table[:, 1], table[:, 2:])
        self._series = Series(pattern, pattern.collect(values).astype(SINGLE))
        self._firsts = np.cumsum(widths) - widths

    def __call__(self, kpoint: KPoint, count: int) -> Array:
        chosen = self._are_orbitals
        if len(chosen) <= _FEW_ORBITALS or chosen.sum() < ENOUGH_ORBITALS * count:
            chosen = np.ones_like(chosen)
        missing = round(ENOUGH_ORBITALS * count) - chosen.sum()
        return self._sum_sites(kpoint, chosen, (missing + 2) * (missing > 0))

    def sum_valence(self, kpoint: KPoint) -> Array:
        """Give the Bloch sums of each atom's valence orbitals, as a consistent block."""
        return self._sum_sites(kpoint, self._are_valence, 0)

    def sum_orbitals(self, kpoint: KPoint) -> Array:
        """Likewise of all its orbitals, in the order of `Species.shells`."""
        return self._sum_sites(kpoint, self._are_orbitals, 0)

    def _sum_sites(self, kpoint: KPoint, chosen: Mask, waves: int) -> Array:
        space, width = self._basis.space, chosen.sum() + waves
        block, column = np.zeros((self._basis.size, width), complex if any(kpoint) else float), 0
        groups = zip(self._series.at(kpoint).list_groups(SINGLE), self._firsts, strict=True)
        for (rows, values), first in groups:
            if chosen[first]:
                block[rows, column : column + values.shape[1]] = values
                column += values.shape[1]
        block[space.size :, :column] = self._basis.enrichment.numbers[:, None] == chosen.nonzero()
        if waves:
            block[: space.size, column:] = self._create_waves(kpoint, waves)
        block[space.boundary] = 0
        return space.halo.update_ghosts(block)

    def _create_waves(self, kpoint: KPoint, count: int) -> Array:
        """The longest plane waves of a box, which fade out along its open axes."""
        lattice, heights = self._ions.lattice, self._ions.positions @ self._ions.lattice.inverse
        lengths = np.where(lattice.is_periodic, 1, np.ptp(heights, axis=0) + 2 * _SPILL)
        reciprocal = 2 * np.pi * (lattice.inverse / lengths).T
        zone, k = create_lattice(reciprocal, (True,) * 3), kpoint @ reciprocal
        radius = float(zone.lengths.min())
        while len(waves := k + zone.list_shifts(k, radius) @ zone.vectors) < count:
            radius *= 1.2
        waves = waves[np.argsort(np.linalg.norm(waves, axis=1).round(9), kind="stable")[:count]]
        middle = (heights.min(axis=0) + heights.max(axis=0)) / 2
        across = (self._x @ lattice.inverse - middle) / lengths * ~lattice.is_periodic
        angles = self._x @ waves.T
        # Real waves need phases of their own, or those of G and −G would be one.
        values = np.exp(1j * angles) if any(kpoint) else np.cos(angles + np.arange(count))
        return values * np.exp(-4 * np.sum(across**2, axis=1))[:, None]
