"""The nonlocal pseudopotential: E = Σ f ⟨ψ|β_i⟩ D_ij ⟨β_j|ψ⟩, a low-rank update P D Pᵀ.

Kleinman and Bylander, Phys. Rev. Lett. 48, 1425 (1982).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.crystal.kpoints import GAMMA, KPoint
from fem_ks.fem.enriched.basis import Basis, EnrichedBasis
from fem_ks.fem.enriched.bloch import BlochBasis
from fem_ks.fem.enriched.folding import Pattern, Phases, Series
from fem_ks.fem.enriched.panels import PanelColumns, Panels
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.halo import AtomRows
from fem_ks.fem.space.radial_table import RadialTable
from fem_ks.linalg.blocks.products import AtomColumns, Coupling, Factor, LowRank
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
    """The P of an update P D Pᴴ. An atom's columns are on the ranks that they reach. Collective.

    Args:
        tables: The functions of each atom that has any.

    Attributes:
        is_owned: For each of those, whether this rank is the one that counts it in a sum.
    """

    def __init__(self, basis: Basis, ions: Ions, tables: Mapping[int, RadialTable]) -> None:
        self._basis, self._sites, loads = basis, [], []
        weights, blank = np.zeros(len(tables), dtype=np.int64), self._create_blocks(tables.values())
        for part, (atom, table) in enumerate(tables.items()):
            for shift, centre, cells in basis.quadrature.find_images(
                ions.positions[atom], table.reach
            ):
                if not len(cells):
                    continue
                rows = np.unique(basis.layout.list_rows(cells))
                basis.load_centred(table, centre, cells, block := blank[table.size])
                values, block[rows] = block[rows], 0
                is_loaded = values.any(axis=1)
                self._sites.append(_Site(part, table, atom, shift, centre, cells, rows[is_loaded]))
                loads.append(values[is_loaded])
                weights[part] += len(cells)
        sizes = np.array([table.size for table in tables.values()], dtype=np.int64)
        self._shared = AtomRows(basis.comm, sizes, weights)
        self.is_owned = self._shared.is_owned
        self._store(loads)

    def couple(self, couplings: Sequence[Coupling], kpoint: KPoint) -> LowRank:
        """Give the update with each atom's D."""
        parts = (
            [AtomColumns(self._get_columns(kpoint), self._shared, couplings)] if couplings else []
        )
        return LowRank(self._basis.comm, parts)

    def add_sensitivity(
        self, get_operator: GetOperator, channels: Sequence[States], sensitivity: Sensitivity
    ) -> None:
        """Add the derivative of Σ f ⟨ψ|update|ψ⟩, with the coefficients held fixed."""
        slopes = self._differentiate(_list_factors(get_operator, channels))
        blank = self._create_blocks(site.table for site in self._sites)
        for site, slope in zip(self._sites, slopes, strict=True):
            adjoint = blank[site.table.size]
            adjoint[site.rows] = 2 * slope
            sensitivity.add_load(site.table, site.atom, site.shift, site.cells, adjoint)
            adjoint[site.rows] = 0

    def add_image(self, update: LowRank, block: Array, image: Image) -> None:
        """Add the update times a block."""
        quadrature, overlaps = self._basis.quadrature, update.project_nearby(block)
        for site in self._sites:
            points = quadrature.list_points(site.cells)
            beta = site.table.evaluate(site.centre, quadrature.x[:, points])
            factors = overlaps[site.part].T @ update.couplings[site.part]
            image.fields[:, 0, points] += factors * Phases(site.shift[None])(image.kpoint) @ beta

    def _create_blocks(self, tables: Iterable[RadialTable]) -> dict[int, Array]:
        """Zeros of each width, for all atoms in turn. Each clears only the rows that it used."""
        return {size: np.zeros((self._basis.size, size)) for size in {t.size for t in tables}}

    @abstractmethod
    def _store(self, loads: Sequence[Array]) -> None:
        """Keep each site's loads on its rows, in the form that products take."""

    @abstractmethod
    def _get_columns(self, kpoint: KPoint) -> Factor: ...

    @abstractmethod
    def _differentiate(self, factors: Iterator[tuple[States, list[Array]]]) -> list[Array]:
        """The derivative of Re tr(blockᴴ P factors) with respect to each site's loads."""


class _MoleculeProjectors(AtomicProjectors):
    def _store(self, loads: Sequence[Array]) -> None:
        if not self._shared.total:
            return
        rows = np.concatenate([np.empty(0, dtype=np.int64), *(s.rows for s in self._sites)])
        parts = np.repeat([s.part for s in self._sites], [*map(len, loads)]).astype(np.int64)
        strips = self._basis.enrichment.strips
        panels = Panels(strips, self._shared.widths, strips.panel[rows], parts)
        self._columns = PanelColumns(panels, np.zeros(panels.stored))
        for site, values in zip(self._sites, loads, strict=True):
            self._columns.values[panels.locate(site.rows, site.part)] = values

    def _get_columns(self, kpoint: KPoint) -> Factor:
        return self._columns

    def _differentiate(self, factors: Iterator[tuple[States, list[Array]]]) -> list[Array]:
        slopes: list[Array] = [np.zeros((len(s.rows), s.table.size)) for s in self._sites]
        for states, by_atom in factors:
            for slope, site in zip(slopes, self._sites, strict=True):
                slope += states.block[site.rows] @ by_atom[site.part].T
        return slopes


class _BlochProjectors(AtomicProjectors):
    """An atom's columns are Bloch sums over its images."""

    def __init__(self, basis: BlochBasis, ions: Ions, tables: Mapping[int, RadialTable]) -> None:
        unfolded, self._rows, self._shifts = basis.unfolded
        self._size = basis.size
        super().__init__(unfolded, ions, tables)

    def _store(self, loads: Sequence[Array]) -> None:
        entries = [
            np.c_[np.full(len(s.rows), s.part), self._rows[s.rows], s.shift - self._shifts[s.rows]]
            for s in self._sites
        ]
        table, widths = np.vstack([np.empty((0, 5), dtype=np.int64), *entries]), self._shared.widths
        self._pattern = Pattern(self._size, widths, table[:, 0], table[:, 1], table[:, 2:])
        self._series, self._loads = Series(self._pattern, self._pattern.collect(loads)), loads

    def _get_columns(self, kpoint: KPoint) -> Factor:
        return self._series.at(kpoint)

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
    """Each channel, with the D Pᴴ ψ f of each atom, which has no rows if that is far away."""
    for states in channels:
        update = get_operator(states.spin, states.kpoint)
        parts = zip(update.couplings, update.project_nearby(states.block), strict=True)
        yield states, [D @ x * states.occupations if len(x) else x for D, x in parts]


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
