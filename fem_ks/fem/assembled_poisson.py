"""The problem of `fem_ks.fem.poisson`, assembled by DOLFINx and solved by PETSc's KSP."""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fem_ks.core.arrays import Array
from fem_ks.core.errors import ConvergenceError, InputError
from fem_ks.fem import forms
from fem_ks.fem.assembly import assemble_load, assemble_matrix
from fem_ks.fem.lagrange import LagrangeSpace
from fem_ks.fem.multipoles import L_MAX, create_multipoles
from fem_ks.fem.nodal_field import NodalField
from fem_ks.fem.poisson import interact_one_by_one
from fem_ks.fem.quadrature import Quadrature
from fem_ks.fem.unknowns import Unknowns

_SPARE_MEMORY = 400  # per cent of MUMPS's own forecast, which on several ranks is often short


class AssembledPoisson:
    """A `Coulomb` solver. Its unknowns are the interior dofs and the multipoles. Collective.

    PETSc's ``-ksp_*`` and ``-pc_*`` options apply, and then those with the prefix ``poisson_``.
    """

    def __init__(
        self, space: LagrangeSpace, quadrature: Quadrature, centre: Array, l_max: int = L_MAX
    ) -> None:
        self.space, self._quadrature, self._centre = space, quadrature, centre
        lifts, exterior = create_multipoles(space, quadrature, centre, l_max)
        unknowns = Unknowns(space.halo, space.boundary, space.size + len(exterior))
        numbers = unknowns.number_globally()
        self._to_dofs = _create_embedding(unknowns, numbers, lifts)
        matrix = assemble_matrix(forms.poisson_form(space.V)).ptap(self._to_dofs)
        multipoles = numbers[space.size :]
        matrix.setValues(multipoles, multipoles, exterior / space.comm.size, PETSc.InsertMode.ADD)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._solver = _create_solver(matrix)
        self._unknowns = matrix.createVecRight()
        self._density = NodalField(quadrature, space.degree)
        self.solution: Array = np.zeros(space.size)
        self._exterior, self.multipoles, self.exterior_energy = (
            exterior,
            np.zeros(len(exterior)),
            0.0,
        )

    def solve(self, density: Array, reduction: float = 0.0) -> tuple[float, Array]:
        """Give the energy ½ ∫ρV, and V at the points. KSP's tolerances decide how well."""
        space, x = self.space, self._unknowns
        self._density.assign(density[None])
        source = assemble_load(forms.source_form(space.V, self._density.function))
        load, dofs = self._to_dofs.createVecs()
        dofs.array[:] = space.halo.accumulate(source)[: space.halo.owned]
        self._to_dofs.multTranspose(dofs, load)
        self._solver.solve(load, x)
        require_converged(self._solver)
        self._to_dofs.mult(x, dofs)
        self.solution = space.halo.update_ghosts(np.resize(dofs.array_r, space.size))
        energy = load.dot(x) - x.dot(self._solver.getOperators()[0] * x) / 2
        self.multipoles = space.comm.bcast(
            x.array_r[len(x.array_r) - len(self.multipoles) :].copy(), space.comm.size - 1
        )
        self.exterior_energy = float(self.multipoles @ self._exterior @ self.multipoles / 2)
        self._last = density, energy
        return energy, space.evaluate(self._quadrature, self.solution)

    def interact(self, densities: Array) -> Array:
        return interact_one_by_one(self, self._quadrature, densities)

    def estimate_truncation(self) -> float:
        """Solve again with twice the multipoles; about as much again lies beyond those."""
        density, energy = self._last
        more = AssembledPoisson(self.space, self._quadrature, self._centre, 2 * L_MAX)
        return 2 * (more.solve(density)[0] - energy)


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


def _create_embedding(unknowns: Unknowns, numbers: np.ndarray, lifts: Array) -> PETSc.Mat:
    """The matrix that gives all dofs, those on the boundary too, from the unknowns."""
    halo = unknowns.halo
    interior = scipy.sparse.eye_array(halo.local, format="csr")[: halo.owned]
    interior = interior.multiply(numbers[: halo.local] >= 0)
    local = scipy.sparse.hstack([interior, scipy.sparse.csr_array(lifts[: halo.owned])], "csr")
    local.eliminate_zeros()
    csr = (local.indptr.astype(PETSc.IntType), numbers[local.indices], local.data)
    sizes = ((halo.owned, halo.total), unknowns.sizes)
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
