"""How far a solution's energy is from the limit of a complete basis and an infinite domain.

The energy is stationary in the orbitals and in the Hartree potential, so its error is quadratic
in their residuals: r·A⁻¹r.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import groupby

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.crystal.kpoints import Sampling
from fem_ks.electrostatics.immersed import Immersed
from fem_ks.fem.space.lagrange import LagrangeSpace
from fem_ks.kohn_sham.accuracy.estimate_surroundings import (
    estimate_point_charges,
    estimate_reaction_field,
)
from fem_ks.kohn_sham.accuracy.estimate_xc import estimate_exchange, estimate_tau, estimate_vv10
from fem_ks.kohn_sham.accuracy.residuals import load_residuals, sum_by_atom, weigh
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.problem.channels import Orbitals, find_highest_occupied
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.linalg.blocks.spinors import orient_pairs
from fem_ks.linalg.inverse.orbital_preconditioner import VALENCE_SHIFT
from fem_ks.terms.base import total_density
from fem_ks.terms.hartree import Hartree

# Beyond so many orbitals, they are dealt out into a few sums, in which random signs make the
# cross terms cancel (Hutchinson's estimator).
_MOST_EXACT, _SAMPLES = 9, 5
# The fewest and the most k-points that are sampled, and one in how many between those limits.
_SAMPLED_KPOINTS, _ONE_IN = (3, 8), 5
_COMPLEX_SAMPLES = 2  # the sums at each of them
_WHOLE_PER_STEP = 2.0  # the finer symmetric grid errs too; from 0.2 to 4 in hard 3d atoms
_WHOLE_WITH_TAU = 6.0  # τ converges more slowly still; 7 in beryllium hydride
_ROWS_AT_ONCE = 64
_UNCERTAINTY, _MARGIN = 0.2, 1.15  # of each part; and on the whole, before a mesh is accepted
# Of each part's own error, and of the quadrature's part: what two molecules do not have in common.
# From 104 reactions in PBE0, against ten times the accuracy.
_UNSHARED, _UNSHARED_QUADRATURE = 0.05, 0.5
_UNSIGNED = ("quadrature", "kpoints", "core", "symmetry")
_AFTER_CALIBRATION = 0.5  # about what is left of the free atoms' quadrature error


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """The signed parts of the energy's error, in Ha for the whole system.

    Attributes:
        by_atom: The sizes of the parts that a finer mesh lessens, by the nearest atom.
        exchange, screening: From the pairs' potentials, and from the pairs and cells left out.
        tau: From the quadrature of a meta-GGA, which has finer features than the free atoms show.
        vv10: From the few charges that stand for a cell in nonlocal correlation.
        smearing, kpoints: From a width and a grid that were chosen here. One that the user names
            is no error.
        core: From all-electron atoms' tables and ultrasoft ones' filter; its sign is not known.
        symmetry: From the grid on which a cell's density is made symmetric; likewise.
        surroundings: From the field in them, which then holds the Hartree part too; or from point
            charges' cores.
    """

    orbitals: float
    hartree: float
    quadrature: float
    domain: float
    scf: float
    by_atom: Array
    exchange: float = 0.0
    screening: float = 0.0
    tau: float = 0.0
    vv10: float = 0.0
    smearing: float = 0.0
    kpoints: float = 0.0
    core: float = 0.0
    symmetry: float = 0.0
    surroundings: float = 0.0

    @property
    def parts(self) -> dict[str, float]:
        names = [each.name for each in fields(self) if each.name != "by_atom"]
        return {name: getattr(self, name) for name in names}

    @property
    def bound(self) -> float:
        """The most that the error is likely to be, given that each part is uncertain."""
        parts = np.array(list(self.parts.values()))
        return _MARGIN * float(abs(parts.sum()) + _UNCERTAINTY * abs(parts).sum())

    @property
    def total(self) -> float:
        """The size of their sum, with a third of each signed part for what is uncertain of it.

        What calibration leaves of the quadrature's error may have either sign, as may the last two
        parts. That of the k-points is measured against a grid that errs too.
        """
        signed = np.array([x for name, x in self.parts.items() if name not in _UNSIGNED])
        unsigned = [getattr(self, name) for name in _UNSIGNED]
        return float(np.linalg.norm([signed.sum(), *signed / 3, *unsigned]))

    def with_sampling(self, sampling: Sampling) -> "ErrorEstimate":
        """Give the same with the errors of some k-points, if those are known."""
        kpoints, smearing = sampling.errors or (0.0, 0.0)
        return replace(self, kpoints=kpoints, smearing=smearing)


def estimate_difference(counts: Sequence[float], parts: Sequence[Mapping[str, float]]) -> float:
    """Give the error of a sum of energies, from their `ErrorEstimate.parts`. Not collective.

    The signed parts cancel, but for what is uncertain of each. So does the core's, which belongs
    to the atoms alone.
    """
    table = {name: np.multiply(counts, [each[name] for each in parts]) for name in parts[0]}
    signed = np.array([each for name, each in table.items() if name not in _UNSIGNED])
    table["quadrature"] *= _UNSHARED_QUADRATURE
    unsigned = [table[name] for name in _UNSIGNED if name != "core"]
    sums = [signed.sum(), table["core"].sum()]
    return float(np.linalg.norm([*sums, *_UNSHARED * signed.ravel(), *np.ravel(unsigned)]))


def estimate_error(state: State) -> ErrorEstimate:
    """Estimate the error, once the Hamiltonian has been evaluated at the density. Collective."""
    quadrature, space = state.system.quadrature, state.system.basis.space
    discretisation, finer = (
        state.system.discretisation,
        LagrangeSpace(quadrature, space.degree + 1),
    )
    matrices = finer.create_matrices(quadrature.cells, 0.5, VALENCE_SHIFT, np.float32)
    sampled = [o for o in _sample_zone(state.orbitals) if state.system.pools.owns(o.channel.point)]
    residuals = [
        np.zeros((finer.size, 0)),
        *(_load_residuals(state.hamiltonian, o, finer) for o in sampled),
    ]
    fixed = discretisation.find_fixed_rows(finer)
    orbitals = weigh(finer, matrices, np.hstack(residuals), fixed)
    solver = state.hamiltonian.find_term(Hartree).electrostatics
    if isinstance(solver, Immersed):
        hartree, beyond_the_mesh = np.zeros(finer.size), 0.0
        surroundings, surroundings_by_atom = estimate_reaction_field(state, solver)
    else:
        hartree, beyond_the_mesh = _estimate_hartree(state, finer)
        surroundings, surroundings_by_atom = estimate_point_charges(state)
    filtering = sum(species.filter_error for species in state.model.ions.species)
    own_rules = sum(
        term.estimate_quadrature_error(each.vectors, each.occupations)
        for term in state.hamiltonian.operator_terms
        for each in state.orbitals
    )
    exchange, screening, exchange_by_atom = estimate_exchange(state.hamiltonian, finer)
    tau, tau_by_atom = estimate_tau(state)
    vv10, vv10_by_atom = estimate_vv10(state)
    by_atom = state.system.pools.add_up(sum_by_atom(state.system, finer.hosts[0], orbitals))
    by_atom = by_atom + sum_by_atom(state.system, finer.hosts[0], hartree)
    estimate = ErrorEstimate(
        orbitals=float(sum_over_ranks(state.system.pools.world, orbitals.sum())),
        hartree=-float(sum_over_ranks(state.system.comm, hartree.sum())) - beyond_the_mesh,
        quadrature=_AFTER_CALIBRATION * discretisation.quadrature_error + filtering + own_rules,
        domain=estimate_confinement(
            state.hamiltonian, total_density(state.density), find_highest_occupied(state.orbitals)
        ),
        scf=state.history[-1].residual ** 2,
        by_atom=by_atom + exchange_by_atom + tau_by_atom + vv10_by_atom + surroundings_by_atom,
        exchange=exchange,
        screening=screening,
        tau=tau,
        vv10=vv10,
        core=sum(species.core_error for species in state.model.ions.species),
        symmetry=estimate_symmetrising(state),
        surroundings=surroundings,
    )
    return state.system.pools.agree(estimate.with_sampling(state.model.sampling))


def _sample_zone(orbitals: Sequence[Orbitals]) -> list[Orbitals]:
    """A few of each spin's channels, with all of its electrons. The error hardly depends on k."""
    sampled = []
    for _, group in groupby(orbitals, lambda each: each.channel.spin):
        channels = list(group)
        count = int(np.clip(len(channels) // _ONE_IN, *_SAMPLED_KPOINTS))
        if len(channels) > count:
            held = np.cumsum([each.occupations.sum() for each in channels])
            marks = (np.arange(count) + 0.5) / count * held[-1]
            # In an empty spin, the tails of a cold smearing may add up to less than nothing.
            few = [channels[index] for index in np.searchsorted(held[:-1], marks)]
            factor = held[-1] / max(sum(each.per_band.sum() for each in few), 1e-9)
            channels = [each.occupy(factor * each.per_band) for each in few]
        sampled += channels
    return sampled


def _load_residuals(hamiltonian: Hamiltonian, orbitals: Orbitals, finer: LagrangeSpace) -> Array:
    """(H − ε) ψ √f, tested with the finer space, as a partial block."""
    channel = orbitals.channel
    orbitals = orbitals.merge_pairs()
    if channel.is_paired:
        measure = partial(_measure_randomly, hamiltonian, np.random.default_rng(1), 1)
        orbitals = replace(orbitals, vectors=orient_pairs(orbitals.vectors, measure))
    f = abs(orbitals.occupations)
    held = np.flatnonzero(f > 1e-4)
    amplitudes, count = np.sqrt(f[held]), len(held)
    is_complex = any(channel.kpoint) or channel.has_spinors
    most, samples = (_COMPLEX_SAMPLES,) * 2 if is_complex else (_MOST_EXACT, _SAMPLES)
    if count > most:
        # Tying the signs to the enrichment's coefficients makes the sums independent of the
        # orbitals' arbitrary ones, and so of the number of ranks.
        generator = np.random.default_rng(0)
        sums = 1e-9 * generator.normal(size=count)
        measures = _measure_randomly(hamiltonian, generator, count, orbitals.vectors, held)
        amplitudes = amplitudes * np.sign(sums + measures * amplitudes).conj()
    if not count:
        return np.zeros((finer.size, 0))
    weights = np.zeros((len(f), samples if count > most else count), amplitudes.dtype)
    weights[held, np.arange(count) % weights.shape[1]] = amplitudes
    # Many orbitals' sums go two at a time, or their fields would set the peak of the memory.
    parts = np.split(weights, range(2, samples, 2) if count > most else [], axis=1)
    return np.hstack([load_residuals(hamiltonian, orbitals, part, finer) for part in parts])


def _measure_randomly(
    hamiltonian: Hamiltonian,
    generator: np.random.Generator,
    draws: int,
    block: Array,
    chosen: Indices | slice = slice(None),
) -> Array:
    """Sum some columns' enrichment rows with random factors, whatever the number of ranks.

    Args:
        draws: The factors for each row: one for all columns, or one for each.
    """
    enrichment, spins = hamiltonian.system.basis.enrichment, hamiltonian.model.states_per_orbital
    shared, size = enrichment.atom_rows, enrichment.space.size
    rows = block.reshape(enrichment.offsets[-1], spins, block.shape[1])[size:, :, chosen]
    sums = np.zeros(rows.shape[2], block.dtype)
    for first in range(0, shared.total, _ROWS_AT_ONCE):
        noise = generator.normal(size=(_ROWS_AT_ONCE, rows.shape[1], draws))
        here = shared.is_own & (shared.numbers // _ROWS_AT_ONCE == first // _ROWS_AT_ONCE)
        sums += np.sum(rows[here] * noise[shared.numbers[here] - first], axis=(0, 1))
    return sum_over_ranks(shared.comm, sums)


def estimate_symmetrising(state: State) -> float:
    """Give the size of the energy's error from the symmetric grid, from a finer one. Collective."""
    system, orbitals, sampling = state.system, state.orbitals, state.model.sampling
    if not sampling.needs_symmetry:
        return 0.0
    bare = system.with_model(state.model.with_sampling(replace(sampling, needs_symmetry=False)))
    better = system.refine_symmetriser().compute_density(orbitals)
    # The energy is that of the density, less its potential times what averaging has added.
    at_better = state.hamiltonian.tighten().evaluate(better)
    change = at_better.potential - at_better.hamiltonian.evaluate(state.density).potential
    added = (state.density + better) / 2 - bare.compute_density(orbitals)
    whole = _WHOLE_WITH_TAU if state.model.functional.is_meta else _WHOLE_PER_STEP
    return whole * abs(system.quadrature.integrate(change * added))


def _estimate_hartree(state: State, finer: LagrangeSpace) -> tuple[Array, float]:
    """How much the Hartree energy is too low: by row for the mesh's sake, and for a series'."""
    term = state.hamiltonian.find_term(Hartree)
    solver, charge = term.electrostatics, term.find_charge(state.density)
    if finer.dim == 2:
        return np.zeros(finer.size), solver.estimate_truncation(charge, term.potential)
    by_row = weigh(finer, *solver.load_residual(charge, term.potential, finer), finer.boundary) / 2
    is_near_boundary = state.system.discretisation.has_open_facets
    return by_row, solver.estimate_truncation(charge, term.potential) if is_near_boundary else 0.0


def estimate_confinement(hamiltonian: Hamiltonian, rho: Array, level: float) -> float:
    """Give what the wall costs states of a level and a density. Collective.

    That is κA²/4 for each unit area, where ψ = A sinh κs at a distance s.
    """
    system, energy = hamiltonian.system, 0.0
    quadrature, cells = system.quadrature, system.quadrature.cells
    is_wall = np.isin(quadrature.list_facets(), system.discretisation.walls)
    is_free = len(system.model.ions) and not system.model.surroundings.is_anchored
    for cell, facet in np.argwhere(is_wall):
        points = slice(quadrature.start[cell], quadrature.start[cell + 1])
        # Around a free molecule is the vacuum. A dot's own potential is highest at the wall.
        wall = 0.0 if is_free else hamiltonian.potential[0][0, points].max()
        decay = np.sqrt(2 * max(wall - level, 1e-3))
        inward = cells.hat_gradients[cell, facet]
        inverse_height = np.linalg.norm(inward)
        depths = (
            inward @ (quadrature.x[:, points] - cells.corners[cell, facet, :, None]) + 1
        ) / inverse_height
        profile = np.sinh(np.minimum(decay * depths, 50)) ** 2
        amplitude = (quadrature.weights[points] @ rho[points]) / (
            quadrature.weights[points] @ profile
        )
        area = cells.determinants[cell] * inverse_height / (cells.dim - 1)
        energy += decay / 4 * amplitude * area
    return float(sum_over_ranks(system.comm, energy))
