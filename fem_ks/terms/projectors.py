"""The nonlocal pseudopotential: E = Σ f ⟨ψ|β_i⟩ D_ij ⟨β_j|ψ⟩, a low-rank update P D Pᵀ.

Kleinman and Bylander, Phys. Rev. Lett. 48, 1425 (1982).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.kpoints import GAMMA, KPoint
from fem_ks.fem.basis import Basis, EnrichedBasis
from fem_ks.fem.bloch import BlochBasis
from fem_ks.fem.folding import Pattern, Phases, Series
from fem_ks.fem.radial_table import RadialTable
from fem_ks.fem.sensitivity import Sensitivity
from fem_ks.linalg.blocks import Columns, Coupling, FoldedUpdate, LowRank
from fem_ks.terms.base import Image, Ions, OperatorTerm, States

type GetOperator = Callable[[int, KPoint], LowRank]


@dataclass(frozen=True, eq=False)
class _Site:
    """An image of an atom: its place among those with projectors, and the rows that it touches."""

    part: int
    table: RadialTable
    atom: int
    shift: Indices
    centre: Array
    cells: Indices
    rows: Indices


class AtomicProjectors(ABC):
    """The P of an update P D Pᴴ. Each atom's columns are kept on the rows that they touch here.

    Args:
        tables: The functions of each atom that has any.
    """

    def __init__(self, basis: Basis, ions: Ions, tables: Mapping[int, RadialTable]) -> None:
        self._basis, self._sites, self._loads = basis, [], []
        for part, (atom, table) in enumerate(tables.items()):
            for shift, centre, cells in basis.quadrature.find_images(
                ions.positions[atom], table.reach
            ):
                loads = basis.load_centred(table, centre, cells)
                rows = np.unique(basis.layout.list_rows(cells))
                rows = rows[loads[rows].any(axis=1)]
                self._sites.append(_Site(part, table, atom, shift, centre, cells, rows))
                self._loads.append(loads[rows])

    @abstractmethod
    def couple(self, couplings: Sequence[Coupling], kpoint: KPoint) -> LowRank:
        """Give the update with each atom's D."""

    def add_sensitivity(
        self, get_operator: GetOperator, channels: Sequence[States], sensitivity: Sensitivity
    ) -> None:
        """Add the derivative of Σ f ⟨ψ|update|ψ⟩, with the coefficients held fixed."""
        slopes = self._differentiate(_list_factors(get_operator, channels))
        for site, slope in zip(self._sites, slopes, strict=True):
            adjoint = np.zeros((self._basis.size, site.table.size))
            adjoint[site.rows] = 2 * slope
            sensitivity.add_load(site.table, site.atom, site.shift, site.cells, adjoint)

    def add_image(self, update: LowRank, block: Array, image: Image) -> None:
        """Add the update times a block."""
        quadrature, overlaps = self._basis.quadrature, update.project(block)
        for site in self._sites:
            points = quadrature.list_points(site.cells)
            beta = site.table.evaluate(site.centre, quadrature.x[:, points])
            factors = overlaps[site.part].T @ update.couplings[site.part]
            image.fields[:, 0, points] += factors * Phases(site.shift[None])(image.kpoint) @ beta

    @abstractmethod
    def _differentiate(self, factors: Iterator[tuple[States, list[Array]]]) -> list[Array]:
        """The derivative of Re tr(blockᴴ P factors) with respect to each site's loads."""


class _MoleculeProjectors(AtomicProjectors):
    def couple(self, couplings: Sequence[Coupling], kpoint: KPoint) -> LowRank:
        parts = zip(self._sites, self._loads, couplings, strict=True)
        return LowRank(self._basis.comm, [Columns(site.rows, P, D) for site, P, D in parts])

    def _differentiate(self, factors: Iterator[tuple[States, list[Array]]]) -> list[Array]:
        slopes = [np.zeros_like(each) for each in self._loads]
        for states, by_atom in factors:
            for slope, site, each in zip(slopes, self._sites, by_atom, strict=True):
                slope += states.block[site.rows] @ each.T
        return slopes


class _BlochProjectors(AtomicProjectors):
    """An atom's columns are Bloch sums over its images."""

    def __init__(self, basis: BlochBasis, ions: Ions, tables: Mapping[int, RadialTable]) -> None:
        unfolded, rows, shifts = basis.unfolded
        super().__init__(unfolded, ions, tables)
        entries = [
            np.c_[np.full(len(s.rows), s.part), rows[s.rows], s.shift - shifts[s.rows]]
            for s in self._sites
        ]
        table = np.vstack([np.empty((0, 5), dtype=np.int64), *entries])
        widths = np.array([each.size for each in tables.values()])
        self._pattern = Pattern(basis.size, widths, table[:, 0], table[:, 1], table[:, 2:])
        self._series = Series(self._pattern, self._pattern.collect(self._loads))

    def couple(self, couplings: Sequence[Coupling], kpoint: KPoint) -> LowRank:
        return FoldedUpdate(self._basis.comm, self._series.at(kpoint), couplings)

    def add_sensitivity(
        self, get_operator: GetOperator, channels: Sequence[States], sensitivity: Sensitivity
    ) -> None:
        assert isinstance(self._basis, EnrichedBasis)
        super().add_sensitivity(get_operator, channels, sensitivity.for_basis(self._basis))

    def _differentiate(self, factors: Iterator[tuple[States, list[Array]]]) -> list[Array]:
        slopes = np.zeros(self._pattern.stored)
        for states, by_atom in factors:
            if by_atom:
                block = np.ascontiguousarray(states.block)
                self._pattern.add_outer(states.kpoint, block, np.vstack(by_atom), slopes)
        return [slopes[places] for places in self._pattern.locate(self._loads)]


def create_projectors(
    basis: Basis, ions: Ions, tables: Mapping[int, RadialTable]
) -> AtomicProjectors:
    """Integrate the basis with the functions of each atom that has any."""
    if isinstance(basis, BlochBasis):
        return _BlochProjectors(basis, ions, tables)
    return _MoleculeProjectors(basis, ions, tables)


def _list_factors(
    get_operator: GetOperator, channels: Sequence[States]
) -> Iterator[tuple[States, list[Array]]]:
    """Each channel, with each atom's D Pᴴ ψ f."""
    for states in channels:
        update = get_operator(states.spin, states.kpoint)
        parts = zip(update.couplings, update.project(states.block), strict=True)
        yield states, [D @ overlaps * states.occupations for D, overlaps in parts]


class FixedUpdate(OperatorTerm):
    """A term P D Pᴴ whose D is the same in all channels.

    Args:
        parts: The functions and the D of each atom that has any.
    """

    def __init__(
        self, basis: Basis, ions: Ions, parts: Mapping[int, tuple[RadialTable, Coupling]]
    ) -> None:
        tables = {atom: table for atom, (table, _) in parts.items()}
        self._projectors = create_projectors(basis, ions, tables)
        self._couplings = [coupling for _, coupling in parts.values()]

    def get_operator(self, spin: int, kpoint: KPoint = GAMMA) -> LowRank:
        return self._projectors.couple(self._couplings, kpoint)

    def add_sensitivity(self, channels: Sequence[States], sensitivity: Sensitivity) -> None:
        self._projectors.add_sensitivity(self.get_operator, channels, sensitivity)

    def add_image(self, block: Array, image: Image) -> None:
        self._projectors.add_image(self.get_operator(image.spin, image.kpoint), block, image)


class Nonlocal(FixedUpdate):
    """The part of the pseudopotentials that is the same for both spins."""

    name = "nonlocal"

    def __init__(self, basis: Basis, ions: Ions) -> None:
        atoms = enumerate(ions.species)
        super().__init__(
            basis, ions, {a: (s.projectors, s.coupling) for a, s in atoms if s.projectors}
        )
