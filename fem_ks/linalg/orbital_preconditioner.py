"""The eigensolvers' preconditioners: ½K + shift·M in the enriched basis stands for H − εM."""

from collections.abc import Mapping, Sequence

import numpy as np
from petsc4py import PETSc

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.assembly import AssembledMatrix
from fem_ks.fem.basis import EnrichedBasis
from fem_ks.fem.cell_matrices import CellMatrices
from fem_ks.fem.kernels import call_kernel
from fem_ks.linalg.blocks import to_single
from fem_ks.linalg.mumps import Factors
from fem_ks.linalg.preconditioners import Preconditioner, create_preconditioner

VALENCE_SHIFT = 0.7  # Ha; water takes a third more steps at half of this, and a tenth at twice
_SHIFTS = np.array([VALENCE_SHIFT, 12.0, 100.0, 700.0])  # each serves levels within a factor of 4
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


def create_levels(basis: EnrichedBasis, levels: Sequence[float]) -> dict[float, Preconditioner]:
    """Give the Lagrange rows' preconditioner for each shift that some levels need. Collective."""
    shifts = _SHIFTS[np.unique(_find_nearest(_SHIFTS, np.r_[levels, 0.0]))].tolist()
    return {s: create_preconditioner(basis.space, basis.quadrature, 0.5, s) for s in shifts}


def regularise(blocks: Array) -> Array:
    """Lift the diagonal of the enrichment's blocks, so that they can be inverted."""
    return blocks + np.eye(blocks.shape[-1]) * (_RELATIVE_FLOOR * blocks + _FLOOR)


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
    """Extends a preconditioner of ½K + shift·M from the Lagrange rows to the enrichment rows.

    It is one symmetric Gauss-Seidel sweep, with a small dense block for each atom.
    """

    def __init__(
        self,
        basis: EnrichedBasis,
        kinetic: CellMatrices,
        mass: CellMatrices,
        shift: float,
        lagrange: Preconditioner,
    ) -> None:
        self._lagrange, self._space = lagrange, basis.space
        values = np.multiply(mass.values, shift, dtype=np.float32)
        values += kinetic.values
        self._matrices = CellMatrices(basis.layout, values)
        sites = basis.enrichment.sites
        atoms = np.array([site.atom for site in sites for _ in range(site.table.size)], dtype=int)
        sizes = np.bincount(atoms)
        widest = int(sizes.max(initial=1))
        self._present = np.arange(widest) < sizes[:, None]
        blocks: Array = np.zeros((len(sizes), widest, widest))
        places = np.flatnonzero(self._present)
        arguments = {"matrices": values, "first_shared": basis.space.size, "place": places}
        call_kernel("add_group_blocks", basis=basis.struct, **arguments, out=blocks)
        self._inverses = np.linalg.inv(regularise(sum_over_ranks(basis.comm, blocks)))

    def __call__(self, loads: Array) -> Array:
        n, nodes = self._space.size, self._space.nodes
        rest = loads.astype(np.float32, order="C")
        result = np.zeros_like(rest)
        result[n:] = -self._solve_atoms(loads[n:])
        self._matrices.add_product(result, rest, skipped_columns=nodes)
        result[:n], result[n:] = self._lagrange(rest[:n]), -result[n:]
        rest[n:] = 0
        self._matrices.add_product(result, rest, skipped_rows=nodes)
        result[n:] += self._solve_atoms(loads[n:] - rest[n:])
        return result

    def _solve_atoms(self, loads: Array) -> Array:
        padded = np.zeros((*self._present.shape, loads.shape[1]))
        padded[self._present] = sum_over_ranks(self._space.comm, loads)
        return (self._inverses @ padded)[self._present]
