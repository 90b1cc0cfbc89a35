"""The eigensolvers' preconditioners: ½K + shift·M in the enriched basis stands for H − εM."""

from collections.abc import Mapping, Sequence

import numpy as np
from petsc4py import PETSc

from fem_ks.core.arrays import Array, Indices, create_aligned
from fem_ks.core.errors import InputError
from fem_ks.fem.enriched.basis import EnrichedBasis
from fem_ks.fem.enriched.enrichment import Enrichment
from fem_ks.fem.ufl.assembly import AssembledMatrix
from fem_ks.linalg.blocks.pencil import GAIN
from fem_ks.linalg.blocks.products import BlockDiagonal, Factor, to_single
from fem_ks.linalg.inverse.mumps import Factors
from fem_ks.linalg.inverse.preconditioners import (
    Helmholtz,
    Preconditioner,
    create_preconditioner,
    is_small,
)
from fem_ks.linalg.inverse.schwarz import Schwarz

VALENCE_SHIFT = 0.7  # Ha; water takes a third more steps at half of this, and a tenth at twice
_SHIFTS = np.array([VALENCE_SHIFT, 12.0, 100.0, 700.0])  # each serves levels within a factor of 4
_DEEPEST_SEMICORE = -5.0  # Ha; above it, a second set of cells' inverses does not pay
# Added to the enrichment's diagonal, against a function that the polynomials hold already.
_RELATIVE_FLOOR, _FLOOR = 1e-5, 1e-13
_MOST_SHIFTS = 6


class Factorised:
    """The exact inverse of an assembled one, by MUMPS. Collective.

    Attributes:
        matrix: The stiffness, plus as much of M as makes it positive definite.
    """

    def __init__(self, stiffness: AssembledMatrix, mass: AssembledMatrix) -> None:
        self.matrix = stiffness.copy().add(mass, VALENCE_SHIFT)
        self._unknowns, petsc = mass.unknowns, self.matrix.petsc
        diagonal = petsc.getDiagonal()
        shared = diagonal.array[len(self._unknowns.free_dofs) :]
        shared += _RELATIVE_FLOOR * shared + _FLOOR
        petsc.setDiagonal(diagonal)
        petsc.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        petsc.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._factors = Factors(petsc)
        for shift in VALENCE_SHIFT * 4.0 ** np.arange(1, _MOST_SHIFTS + 1):
            if not self._factors.update():
                return
            self.matrix.add(mass, shift)
        raise InputError(
            f"the forms give states below −{shift / 4:.0f} Ha; check that they leave the kinetic "
            "energy positive"
        )

    def __call__(self, loads: Array, levels: Array) -> Array:
        unknowns = self._unknowns
        owned = unknowns.halo.accumulate(loads.copy())[unknowns.rows]
        return unknowns.to_consistent(self._factors.solve(owned)).astype(loads.dtype, copy=False)


class Levels:
    """The Lagrange rows' preconditioners for some levels. Its construction is collective.

    Attributes:
        parts: One for each shift that they need.
        gain: As in `Pencil`.
    """

    def __init__(self, basis: EnrichedBasis, levels: Sequence[float]) -> None:
        space, quadrature = basis.space, basis.quadrature
        shifts = _SHIFTS[np.unique(_find_nearest(_SHIFTS, np.r_[levels, 0.0]))].tolist()
        # In a lattice, a cell may meet its own image. A deep core would need four sets of inverses.
        self.is_symmetric = bool(quadrature.lattice or is_small(space) or _SHIFTS[-1] in shifts)
        if not self.is_symmetric and min(levels, default=0) > _DEEPEST_SEMICORE:
            shifts = [VALENCE_SHIFT]
        create = create_preconditioner if self.is_symmetric else Schwarz
        self.parts = {shift: create(space, quadrature, Helmholtz(0.5, shift)) for shift in shifts}
        self.gain = GAIN if self.is_symmetric else Schwarz.GAIN


class Shifted:
    """Gives each column the shift that suits its level, so that core states converge too.

    Args:
        parts: The preconditioner of each shift, in ascending order. Calls are collective.
    """

    def __init__(self, parts: Mapping[float, Preconditioner]) -> None:
        self._shifts, self._parts = np.array(list(parts)), list(parts.values())

    def __call__(self, loads: Array, levels: Array) -> Array:
        choice = _find_nearest(self._shifts, levels)
        if not choice.any():
            return self._parts[0](loads)
        result = to_single(loads)
        for index in np.unique(choice):
            result[:, choice == index] = self._parts[index](loads[:, choice == index])
        return result


def _find_nearest(shifts: Array, levels: Array) -> Indices:
    return np.argmin(abs(np.log(np.maximum(-levels, shifts[0])[:, None] / shifts)), axis=1)


class Bordered:
    """Extends a preconditioner from the Lagrange rows to the enrichment's. Collective.

    It is one Gauss-Seidel sweep over the two, which is exact on each atom's own rows; a solve for
    all atoms at once saves no steps.

    Args:
        border: The C of a matrix L + C Eᵀ + E Cᴴ, whose E picks the enrichment's rows.
        corner: For each site, some rows that include its own atom's, and this rank's C there.
        is_symmetric: Whether the preconditioner is. If so, the sweep goes both ways.
    """

    def __init__(
        self,
        enrichment: Enrichment,
        border: Factor,
        corner: Sequence[tuple[Indices, Array]],
        lagrange: Preconditioner,
        is_symmetric: bool = True,
    ) -> None:
        self._shared, self._size = enrichment.atom_rows, enrichment.space.size
        self._border, self._lagrange, self._is_symmetric = border, lagrange, is_symmetric
        self._inverse = BlockDiagonal([*map(_invert_atom, _sum_atom_blocks(enrichment, corner))])

    def __call__(self, loads: Array) -> Array:
        n = self._size
        if self._is_symmetric:
            block = to_single(loads)
            self._border.expand(-self._solve_atoms(block[n:].copy()), block)
            block[:n] = self._lagrange(block[:n])
        else:  # the block is made last, once the other's work space is free again
            on_nodes, block = self._lagrange(loads[:n]), create_aligned(loads.shape, np.float32)
            block[:n] = on_nodes
        block[n:] = 0
        coupled = np.zeros_like(block[n:])
        self._border.project(block, coupled)
        block[n:] = self._solve_atoms(loads[n:] - coupled)
        return block

    def _solve_atoms(self, loads: Array) -> Array:
        return self._inverse @ self._shared.accumulate(loads)


def _sum_atom_blocks(
    enrichment: Enrichment, corner: Sequence[tuple[Indices, Array]]
) -> list[Array]:
    """The diagonal block of Eᵀ C for each atom that this rank has."""
    shared, n = enrichment.atom_rows, enrichment.space.size
    kind = np.result_type(float, *{values.dtype for _, values in corner})
    halves = np.zeros((len(shared.numbers), shared.widest), kind)
    sites = zip(corner, enrichment.offsets.tolist(), enrichment.atom_ranges.tolist(), strict=False)
    for (rows, values), offset, (first, stop) in sites:
        own, column = slice(*rows.searchsorted([first, stop])), offset - first
        halves[rows[own] - n, column : column + values.shape[1]] = values[own]
    blocks = np.split(shared.accumulate(halves), np.cumsum(shared.widths[shared.is_held]))
    return [block[:, : len(block)] for block in blocks]


def _invert_atom(half: Array) -> Array:
    block = half + half.conj().T
    return np.linalg.inv(block + np.diag(_RELATIVE_FLOOR * block.diagonal() + _FLOOR))
