"""The problem of `poisson`, assembled by DOLFINx and solved by PETSc's KSP."""

from functools import cached_property

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import ConvergenceError, InputError
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.electrostatics.base import FormSolver, Potential
from fem_ks.electrostatics.medium import VACUUM, Medium
from fem_ks.electrostatics.multipoles import L_MAX, create_multipoles
from fem_ks.fem import forms
from fem_ks.fem.space.lagrange import LagrangeSpace, fold_dofs
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.unknowns import Unknowns
from fem_ks.fem.ufl.assembly import assemble_load, assemble_matrix
from fem_ks.fem.ufl.nodal_field import NodalField

_SPARE_MEMORY = 400  # per cent of MUMPS's own forecast, which on several ranks is often short


class AssembledPoisson(FormSolver):
    """Its unknowns are the interior dofs and the multipoles.

    PETSc's ``-ksp_*`` and ``-pc_*`` options apply, and then those with the prefix ``poisson_``.
    """

    def __init__(
        self,
        space: LagrangeSpace,
        quadrature: Quadrature,
        centre: Array,
        l_max: int = L_MAX,
        medium: Medium = VACUUM,
    ) -> None:
        super().__init__(space, quadrature, medium)
        quadrature.update_mesh()
        lifts, self.exterior = create_multipoles(space, quadrature, centre, l_max, medium.exterior)
        # A crystal has no boundary to fix the potential's constant, so one dof does.
        is_crystal = quadrature.lattice.rank == 3
        fixed = np.flatnonzero(space.halo.numbers == 0) if is_crystal else medium.find_fixed(space)
        unknowns = Unknowns(space.halo, fixed, space.size + len(self.exterior))
        numbers, self._rows = unknowns.number_globally(), fold_dofs(space, quadrature)
        self._to_dofs = _create_embedding(unknowns, numbers, lifts, np.arange(space.halo.owned))
        self._own = self._rows[: space.V.dofmap.index_map.size_local]
        self._whole = assemble_matrix(_create_form(space, quadrature, medium))
        matrix = self._whole.ptap(_create_embedding(unknowns, numbers, lifts, self._own))
        multipoles, share = numbers[space.size :], self.exterior / space.comm.size
        matrix.setValues(multipoles, multipoles, share, PETSc.InsertMode.ADD)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._solver, self._centre, self._l_max = _create_solver(matrix), centre, l_max

    def moved_to(self, quadrature: Quadrature, medium: Medium, centre: Array) -> "AssembledPoisson":
        return AssembledPoisson(self.space, quadrature, centre, self._l_max, medium)

    def multiply(self, nodal: Array) -> Array:
        product, (given, image) = np.zeros(nodal.shape), self._whole.createVecs()
        for loads, column in zip(product.T, nodal.T, strict=True):
            given.array[:] = column[self._own]
            self._whole.mult(given, image)
            loads += np.bincount(self._own, image.array_r, len(loads))
        return product

    def minimise(
        self, load: Array, start: Array, reduction: float, floor: float = 0.0
    ) -> tuple[Array, float]:
        """KSP's tolerances decide how well."""
        space, comm = self.space, self.space.comm
        held = np.zeros_like(start)
        is_held = self.medium.label_rows(space) >= 0
        held[: space.size][is_held] = start[: space.size][is_held]
        residual = load - self._apply(held[:, None])[:, 0]
        right, dofs = self._to_dofs.createVecs()
        dofs.array[:] = space.halo.accumulate(residual[: space.size].copy())[: space.halo.owned]
        self._to_dofs.multTranspose(dofs, right)
        on_series, last = sum_over_ranks(comm, residual[space.size :]), comm.size - 1
        series = slice(right.local_size - len(on_series), None)  # on the last rank
        if comm.rank == last:
            right.array[series] += on_series
        x = right.duplicate()
        self._solver.solve(right, x)
        require_converged(self._solver)
        self._to_dofs.mult(x, dofs)
        nodal = space.halo.update_ghosts(np.resize(dofs.array_r, space.size))
        unknowns = held + np.r_[nodal, comm.bcast(x.array_r[series].copy(), last)]
        return unknowns, self._dot(unknowns, load - self._apply(unknowns[:, None])[:, 0] / 2)

    def estimate_truncation(self, charge: Array, V: Potential) -> float:
        """Solve again with twice the multipoles; about as much again lies beyond those."""
        more = AssembledPoisson(self.space, self.quadrature, self._centre, 2 * L_MAX)
        return 2 * (more.solve(charge).energy - V.energy)

    @cached_property
    def _density(self) -> NodalField:
        return NodalField(self.quadrature, self.space.degree)

    def _load(self, charge: Array) -> Array:
        self.quadrature.update_mesh()
        self._density.assign(charge[None])
        by_dof = assemble_load(forms.source_form(self.space.V, self._density.function))
        return np.bincount(self._rows, by_dof, self.space.size).astype(float)


def _create_form(space: LagrangeSpace, quadrature: Quadrature, medium: Medium) -> ufl.Form:
    if medium is VACUUM:
        return forms.poisson_form(space.V)
    mesh, variation = quadrature.mesh, medium.variation
    values = np.ones((len(space.dofs), len(variation.rule.weights) if variation else 1))
    element = basix.ufl.element("DG", mesh.basix_cell(), 0)
    if variation:
        values[variation.cells] = variation.values
        rule = {"points": variation.rule.points, "weights": variation.rule.weights}
        element = basix.ufl.quadrature_element(mesh.basix_cell(), **rule)

    def wrap(values: Array) -> dolfinx.fem.Function:
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
        quadrature.fill(function, values)
        return function

    screening = None if medium.screening is None else wrap(medium.screening)
    permittivity = wrap(values * np.reshape(medium.permittivity, (-1, 1)))
    return forms.dielectric_form(space.V, permittivity, screening)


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
