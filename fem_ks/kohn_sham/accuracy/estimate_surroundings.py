"""The errors that come with a reaction field and with point charges, in Ha. Collective."""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.electrostatics.immersed import Immersed
from fem_ks.electrostatics.medium import PERMITTIVITY, Medium
from fem_ks.fem.enriched.basis import EnrichedBasis
from fem_ks.fem.space.lagrange import LagrangeSpace, interpolate_cells
from fem_ks.kohn_sham.accuracy.residuals import sum_by_atom, weigh
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.terms.base import total_density
from fem_ks.terms.embedding import Embedding
from fem_ks.terms.hartree import Hartree

_SATURATION = 2.2  # the true error over that of one more degree; 2.0 to 2.8 in polar molecules
_SMALLER_CORE = 0.7  # whose error is a quarter, as the finer rules' is


def estimate_reaction_field(state: State, solver: Immersed) -> tuple[float, Array]:
    """Give the signed error of the whole electrostatic energy, and the inner cells' part by atom.

    The surroundings' energy with no atoms errs too, and that is taken off as it is in the energy.
    """
    term, mesh = state.hamiltonian.find_term(Hartree), solver.mesh
    finer = LagrangeSpace(mesh.quadrature, mesh.space.degree + 1)
    inner, nodal = finer.restrict(mesh.hosts), term.potential.nodal
    load = inner.load(solver.quadrature, term.find_charge(state.density)[None])
    by_row, rough = _weigh(
        solver, solver.solver.medium, finer, nodal, load + solver.load_atoms(inner)[0]
    )
    if empty := solver.empty:
        alone = _weigh(solver, empty.medium, finer, empty.unknowns[: len(nodal)], 0 * load)
        by_row, rough = by_row - alone[0], rough - alone[1]
    by_cell = np.bincount(finer.hosts[0], by_row, len(finer.dofs))
    error, rough = sum_over_ranks(finer.comm, [by_cell.sum(), rough])
    by_atom = abs(sum_by_atom(state.system, slice(None), by_cell[mesh.hosts]))
    return -float(error + np.copysign(rough, error)), by_atom


def _weigh(
    solver: Immersed, medium: Medium, finer: LagrangeSpace, nodal: Array, load: Array
) -> tuple[Array, float]:
    """The energy in a solution's residual by row, and this rank's in the surfaces' roughness."""
    mesh, quadrature = solver.mesh, solver.mesh.quadrature
    matrices, block = (
        medium.create_matrices(finer, quadrature),
        finer.interpolate(mesh.space, nodal),
    )
    residual = load[:, None] - medium.multiply(matrices, finer, quadrature, block[:, None])
    by_row = _SATURATION * weigh(finer, matrices, residual, medium.find_fixed(finer)) / 2
    if not mesh.is_larger:
        return by_row, 0.0
    field = interpolate_cells(quadrature, mesh.space.degree, nodal[mesh.space.dofs])[1:]
    squares = (
        6 * quadrature.integrate_cells(np.sum(field**2, axis=0)) / quadrature.cells.determinants
    )
    return by_row, float(np.sum(mesh.roughness * medium.permittivity * squares) * PERMITTIVITY / 2)


def estimate_point_charges(state: State) -> tuple[float, Array]:
    """Give the error from their cores, by way of smaller ones on finer rules; and that by atom."""
    system, ions = state.system, state.model.ions
    if not (terms := state.hamiltonian.find_terms(Embedding)):
        return 0.0, np.zeros(len(ions))
    (term,), coarse, finer = terms, system.quadrature, system.quadrature.refine()
    density = system.compute_density_on(
        EnrichedBasis(system.basis.enrichment, finer, ions.positions), state.orbitals
    )
    least, clearance = term.cores
    cores = (_SMALLER_CORE * least, clearance / _SMALLER_CORE)
    errors = term.integrate_cores(coarse, total_density(state.density), term.cores)
    errors -= term.integrate_cores(finer, total_density(density), cores)
    by_atom = sum_by_atom(system, slice(None), errors)
    return float(by_atom.sum()), abs(by_atom)
