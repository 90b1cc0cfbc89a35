"""The parts of the error that come with exact exchange, meta-GGAs and VV10, in Ha. Collective."""

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.fem.enriched.basis import EnrichedBasis
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.kohn_sham.accuracy.residuals import sum_by_atom, weigh
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.terms.exchange.term import ExactExchange
from fem_ks.terms.exchange_correlation import ExchangeCorrelation
from fem_ks.terms.vv10 import VV10


def estimate_exchange(hamiltonian: Hamiltonian, finer: LagrangeSpace) -> tuple[float, float, Array]:
    """Give the error from the pairs' potentials and from the pairs left out, and the first by atom.

    Args:
        finer: One degree above the orbitals' space.
    """
    model, quadrature = hamiltonian.model, hamiltonian.system.quadrature
    term = hamiltonian.find_term(ExactExchange) if model.functional.exchange else None
    if not (term and len(densities := term.sample_pairs())):
        return 0.0, 0.0, np.zeros(len(model.ions))
    potentials = term.potentials
    if finer.degree == potentials.basis.space.degree:
        finer = LagrangeSpace(quadrature, finer.degree + 1)
    matrices = finer.create_matrices(quadrature.cells, 1 / (4 * np.pi), 0.0, np.float32)
    residuals = potentials.load_residuals(densities, finer)
    by_row = potentials.kernel.full * weigh(finer, matrices, residuals, finer.boundary)
    by_atom = sum_by_atom(hamiltonian.system, finer.hosts[0], by_row)
    error = float(by_atom.sum()) + potentials.estimate_truncation(densities)
    return error, term.estimate_screening(), by_atom


def estimate_tau(state: State) -> tuple[float, Array]:
    """Give by how much a meta-GGA's energy differs from that on finer rules, and that by atom."""
    model = state.model
    if not model.functional.is_meta:
        return 0.0, np.zeros(len(model.ions))
    finer = state.system.quadrature.refine()
    basis = EnrichedBasis(state.system.basis.enrichment, finer, model.ions.positions)
    density = state.system.compute_density_on(basis, state.orbitals)
    errors = state.hamiltonian.find_term(ExchangeCorrelation).integrate_bonding(state.density)
    errors -= ExchangeCorrelation(finer, model.ions, model.functional).integrate_bonding(density)
    return _add_up_cells(state, errors)


def estimate_vv10(state: State) -> tuple[float, Array]:
    """Give the error from the few charges that stand for each cell, and that by atom."""
    if not state.model.functional.vv10:
        return 0.0, np.zeros(len(state.model.ions))
    errors = state.hamiltonian.find_term(VV10).estimate_error(state.density)
    return _add_up_cells(state, errors)


def _add_up_cells(state: State, errors: Array) -> tuple[float, Array]:
    error = float(sum_over_ranks(state.system.comm, errors.sum()))
    return error, abs(sum_by_atom(state.system, slice(None), errors))
