"""The problem of `poisson`, assembled by DOLFINx and solved by PETSc's KSP."""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import ConvergenceError, InputError
from fem_ks.electrostatics.base import Electrostatics, Potential
from fem_ks.electrostatics.multipoles import L_MAX, create_multipoles
from fem_ks.fem import forms
from fem_ks.fem.space.lagrange import LagrangeSpace, fold_dofs
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.unknowns import Unknowns
from fem_ks.fem.ufl.assembly import assemble_load, assemble_matrix
from fem_ks.fem.ufl.nodal_field import NodalField

_SPARE_MEMORY = 400  # per cent of MUMPS's own forecast, which on several ranks is often short


class AssembledPoisson(Electrostatics):
    """Its unknowns are the interior dofs and the multipoles.

    PETSc's ``-ksp_*`` and ``-pc_*`` options apply, and then those with the prefix ``poisson_``.
    """

    def __init__(
        self, space: LagrangeSpace, quadrature: Quadrature, centre: Array, l_max: int = L_MAX
    ) -> None:
        super().__init__(space, quadrature)
        quadrature.update_mesh()
        lifts, exterior = create_multipoles(space, quadrature, centre, l_max)
        # A crystal has no boundary to fix the potential's constant, so one dof does.
        is_crystal = quadrature.lattice.rank == 3
        fixed = np.flatnonzero(space.halo.numbers == 0) if is_crystal else space.boundary
        unknowns = Unknowns(space.halo, fixed, space.size + len(exterior))
        numbers, self._rows = unknowns.number_globally(), fold_dofs(space, quadrature)
        self._to_dofs = _create_embedding(unknowns, numbers, lifts, np.arange(space.halo.owned))
        own = self._rows[: space.V.dofmap.index_map.size_local]
        to_images = _create_embedding(unknowns, numbers, lifts, own)
        matrix = assemble_matrix(forms.poisson_form(space.V)).ptap(to_images)
        multipoles = numbers[space.size :]
        matrix.setValues(multipoles, multipoles, exterior / space.comm.size, PETSc.InsertMode.ADD)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._solver = _create_solver(matrix)
        self._density = NodalField(quadrature, space.degree)
        self._centre, self._exterior = centre, exterior

    def solve(
        self, charge: Array, reduction: float = 1e-6, guess: Potential | None = None
    ) -> Potential:
        """KSP's tolerances decide how well."""
        space, quadrature, matrix = self.space, self.quadrature, self._solver.getOperators()[0]
        quadrature.update_mesh()
        self._density.assign(charge[None] - self.find_background(charge))
        by_dof = assemble_load(forms.source_form(space.V, self._density.function))
        source = np.bincount(self._rows, by_dof, space.size).astype(float)
        load, dofs = self._to_dofs.createVecs()
        dofs.array[:] = space.halo.accumulate(source)[: space.halo.owned]
        self._to_dofs.multTranspose(dofs, load)
        x = matrix.createVecRight()
        self._solver.solve(load, x)
        require_converged(self._solver)
        self._to_dofs.mult(x, dofs)
        nodal = space.halo.update_ghosts(np.resize(dofs.array_r, space.size))
        energy = load.dot(x) - x.dot(matrix * x) / 2
        last = x.array_r[len(x.array_r) - len(self._exterior) :].copy()
        series = space.comm.bcast(last, space.comm.size - 1)
        values = space.evaluate(quadrature, nodal)
        mean, outside = self.find_background(values), float(series @ self._exterior @ series / 2)
        return Potential(energy, values - mean, nodal - mean, series, outside)

    def estimate_truncation(self, charge: Array, V: Potential) -> float:
        """Solve again with twice the multipoles; about as much again lies beyond those."""
        more = AssembledPoisson(self.space, self.quadrature, self._centre, 2 * L_MAX)
        return 2 * (more.solve(charge).energy - V.energy)


def apply_options(solver: PETSc.KSP, *prefixes: str) -> None:
    """Apply PETSc's options with each prefix in turn, and explain one that it refuses."""
    for prefix in prefixes:
        solver.setOptionsPrefix(prefix or None)
        try:
            solver.setFromOptions()
        except PETSc.Error as error:
            reason = str(error).splitlines()[-1]
            raise InputError(f"PETSc refuses an option for Poisson's equation: {reason}") from error


def require_converged(solver: PETSc.KSP) -> None:
    """Raise ConvergenceError if the last solve of Poisson's equation failed."""
    if (reason := solver.getConvergedReason()) < 0:
        raise ConvergenceError(
            f"Poisson's equation did not converge; PETSc's reason is {reason}. Check any options "
            "for its KSP and PC"
        )


def _create_embedding(
    unknowns: Unknowns, numbers: np.ndarray, lifts: Array, rows: Indices
) -> PETSc.Mat:
    """The matrix that gives some rows on each rank, on the boundary too, from the unknowns."""
    halo = unknowns.halo
    interior = scipy.sparse.eye_array(halo.local, format="csr")[rows]
    interior = interior.multiply(numbers[: halo.local] >= 0)
    local = scipy.sparse.hstack([interior, scipy.sparse.csr_array(lifts[rows])], "csr")
    local.eliminate_zeros()
    csr = (local.indptr.astype(PETSc.IntType), numbers[local.indices], local.data)
    sizes = ((len(rows), PETSc.DETERMINE), unknowns.sizes)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=halo.comm)


def _create_solver(matrix: PETSc.Mat) -> PETSc.KSP:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType(PETSc.KSP.Type.CG)
    solver.setTolerances(rtol=1e-9)
    preconditioner = solver.getPC()
    preconditioner.setType(PETSc.PC.Type.CHOLESKY)
    preconditioner.setFactorSolverType("mumps")
    apply_options(solver, "", "poisson_")
    if preconditioner.getType() in ("lu", "cholesky"):
        preconditioner.setFactorSetUpSolverType()
        if preconditioner.getFactorSolverType() == "mumps":
            preconditioner.getFactorMatrix().setMumpsIcntl(14, _SPARE_MEMORY)
    return solver
