"""What is reported of a solution. Collective."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_ks.core.arrays import Array
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.crystal.whole_grid import express_kpoints
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.operators.setup import leave_gamma, stays_at_gamma
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.kohn_sham.problem.filling import Filler, count_occupied, find_gap
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.kohn_sham.solver import Solution
from fem_ks.linalg.eigen.davidson import Davidson
from fem_ks.occupations.smearing import find_chemical_potential
from fem_ks.options.settings import Settings
from fem_ks.options.surroundings import SIDES
from fem_ks.properties.band_edges import find_touching, search_band_gap
from fem_ks.properties.charges import compute_charges, project_on_sites
from fem_ks.properties.surroundings import describe_surroundings
from fem_ks.terms.exchange.term import ExactExchange
from fem_ks.terms.hartree import Hartree
from fem_ks.terms.pseudo.hubbard import Hubbard

_LEVEL_TOLERANCE, _LEVEL_STEPS = 1e-6, 60  # Ha, as for the loop's empty states; and steps to spare
OPEN_SHARE = 0.1  # a state that is further than this from full and from empty is partly filled


def collect_observables(solution: Solution, settings: Settings) -> dict[str, Any]:
    """Give the values of a result's keys that the solution decides, in atomic units."""
    state, estimate = solution.state, solution.estimate
    counts = count_reported(solution, settings)
    model, reported = solution.model, list(zip(state.orbitals, counts, strict=True))
    eigenvalues = [each.values[:n] for each, n in reported]
    occupations = [each.per_band[:n] for each, n in reported]
    moment = sum((1 - 2 * o.channel.spin) * o.occupations[:n].sum() for o, n in reported)
    levels, weights = [o.values for o in state.orbitals], [c.weight for c in model.channels]
    fermi = find_chemical_potential(levels, state.filling, weights)
    gap = _measure_gap(solution, settings)
    values = {
        "converged": state.converged,
        "iterations": len(state.history),
        "total_energy": solution.total_energy,
        "free_energy": solution.free_energy,
        "energies": solution.energies,
        "error_estimate": estimate.total if estimate else None,
        "error_parts": estimate.parts if estimate else None,
        "eigenvalues": eigenvalues,
        "occupations": occupations,
        "smearing": str(state.filling.smearing or "none"),
        "gap": gap if np.isfinite(gap) else None,
        "fermi_level": fermi,
        "dipole": state.dipole,
        "magnetic_moment": float(moment) * (model.spins - 1),
        "s_squared": _compute_s_squared(solution),
        "atomic_moments": compute_atomic_moments(solution),
        "forces": solution.forces,
        "n_dofs": solution.size.n_dofs,
    }
    values |= describe_surroundings(solution)
    if model.hubbard:
        values["hubbard_shells"] = _list_hubbard_shells(state)
    if settings.charges and state.converged:
        values["charges"] = compute_charges(state)
    return values | _collect_periodic(solution, settings, values) if model.lattice else values


def _collect_periodic(
    solution: Solution, settings: Settings, common: dict[str, Any]
) -> dict[str, Any]:
    model = solution.model
    lattice, sampling = model.lattice, model.sampling
    shape = (model.spins, len(sampling.kpoints), -1)
    values = {
        "cell": lattice.cell * ANGSTROM_PER_BOHR,
        "pbc": lattice.pbc,
        "kpoint_grid": sampling.counts,
        "kpoints": express_kpoints(lattice, np.array(sampling.kpoints)),
        "kpoint_weights": sampling.shares,
        "gap_on_grid": common["gap"],
        "symmetries": len(sampling.symmetry) if sampling.symmetry else 1,
        "eigenvalues": np.reshape(common["eigenvalues"], shape),
        "occupations": np.reshape(common["occupations"], shape),
    }
    if solution.stress is not None:
        values["stress"] = solution.stress
    if lattice.rank == 2:
        levels = find_vacuum_levels(solution, settings)
        values |= {"vacuum_levels": levels, "work_functions": levels - common["fermi_level"]}
    return values


def find_vacuum_levels(solution: Solution, settings: Settings) -> Array:
    """Give a slab's: first on the side that its open axis points away from. Not collective.

    A field leaves no level but a slope, which is continued back to the outermost atom on each
    side. That does not depend on the origin, and goes over into the level as the field vanishes.
    On the side of a gate it is the gate's own, and in an electrolyte 0.
    """
    model = solution.model
    if (around := model.surroundings).polarises:
        series = solution.state.hamiltonian.find_term(Hartree).potential.series
        levels = series * ([-1, 1] if len(series) == 1 else not around.kappa)
        return (
            np.array([-around.voltages.get(x, -y) for x, y in zip(SIDES, levels, strict=True)])
            + 0.0
        )
    (normal,) = model.lattice.vectors[~model.lattice.is_periodic]
    # Not from the last Hartree potential: that is the output density's, whose dipole swings most.
    upper = -2 * np.pi * (solution.state.dipole @ normal) / model.lattice.measure
    heights, slope = model.ions.positions @ normal, normal @ (settings.field or np.zeros(3))
    return np.array([slope * heights.min() - upper, slope * heights.max() + upper])


def is_metal(solution: Solution, settings: Settings) -> bool:
    """Whether a periodic system's bands overlap, whatever the smearing. Not collective."""
    filler = Filler(solution.model, settings)
    return not filler.is_insulating([each.values for each in solution.state.orbitals])


def search_gap(solution: Solution, settings: Settings, on_grid: float | None) -> float | None:
    """Give a periodic system's gap in the whole zone, from that on its grid.

    With no empty states it is None, unless the bands touch. At Γ alone the search would cost more
    than the run, so there it waits for ``empty_states``.
    """
    model, orbitals = solution.model, solution.state.orbitals
    if on_grid == 0:
        return 0.0
    is_gamma = len(model.sampling.kpoints) == 1
    if not solution.state.converged or (is_gamma and not settings.empty_states):
        return None
    hamiltonian, kpoints = (
        leave_gamma(solution.state.hamiltonian, settings),
        np.array(model.sampling.kpoints),
    )
    levels = np.reshape([each.values for each in orbitals], (model.spins, len(kpoints), -1))
    if on_grid is None:
        return 0.0 if find_touching(hamiltonian, levels, settings.accuracy) else None
    is_special = np.zeros(len(kpoints), bool)
    gap, _ = search_band_gap(
        hamiltonian, model.sampling, kpoints, levels, is_special, settings.accuracy
    )
    return gap.width if gap else 0.0


def _measure_gap(solution: Solution, settings: Settings) -> float:
    """0 for a metal or a partly filled state; infinite if no empty state has been converged."""
    model, orbitals = solution.model, solution.state.orbitals
    counts = count_converged(solution, settings)
    levels = [each.values[:n] for each, n in zip(orbitals, counts, strict=True)]
    if model.lattice:
        if is_metal(solution, settings):
            return 0.0
        filling = Filler(model, settings).fill_with([each.values for each in orbitals], None)
        whole = [f[:n] for f, n in zip(filling.occupations, counts, strict=True)]
        return max(find_gap(levels, whole), 0.0)  # with a fixed moment, the spins' bands may cross
    shares = [o.occupations[:n] / o.channel.weight for o, n in zip(orbitals, counts, strict=True)]
    if any(np.any(abs(each - each.round()) > OPEN_SHARE) for each in shares):
        return 0.0
    return find_gap(levels, [each.round() for each in shares])


def tabulate_levels(solution: Solution, settings: Settings) -> tuple[Array, Array]:
    """Give eigenvalues and occupations of shape (channels, states), as many in each channel.

    The states that the shorter channel lacks are solved for, starting from the longer one's.
    """
    state, counts = solution.state, count_reported(solution, settings)
    width, longest = max(counts), state.orbitals[int(np.argmax(counts))]
    levels, occupations = np.zeros((2, len(counts), width))
    for row, (each, count) in enumerate(zip(state.orbitals, counts, strict=True)):
        levels[row, :count] = each.values[:count]
        occupations[row, :count] = each.per_band[:count]
        if count < width:
            tolerances = np.full(len(longest.values), np.inf)
            tolerances[:width] = _LEVEL_TOLERANCE
            block = np.hstack([each.vectors, longest.vectors])
            more = _solve_further(solution.state.hamiltonian, each, block, tolerances)
            levels[row, count:] = more[count:width]
    return levels, occupations


def _solve_further(
    hamiltonian: Hamiltonian, known: Orbitals, block: Array, tolerances: Array
) -> Array:
    """More of a channel's levels. Exact exchange has to be made exact on them, again and again."""
    channel = known.channel
    values: Array = np.full(len(tolerances), np.inf)
    for _ in range(_LEVEL_STEPS):
        pairs = Davidson(_LEVEL_STEPS).solve(hamiltonian.create_pencil(channel), block, tolerances)
        if not hamiltonian.model.functional.exchange:
            break
        if np.all(abs(pairs.values - values) < 10 * tolerances):
            break
        block, values = pairs.vectors, pairs.values
        shares = np.zeros(len(values))
        shares[: len(known.values)] = known.occupations[: len(values)] / channel.weight
        term = hamiltonian.find_term(ExactExchange)
        rebuilt = term.rebuild(channel.spin, block, shares, is_like_last=False)
        hamiltonian = hamiltonian.replace_terms({term: rebuilt})
    return pairs.values


def extract_matrices(solution: Solution, settings: Settings) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
    """Give each channel's H and M, if the engine has assembled them."""
    hamiltonian = solution.state.hamiltonian
    is_real = stays_at_gamma(hamiltonian.model, settings)
    channels = hamiltonian.model.channels if settings.engine == "fenics" and is_real else ()
    return [hamiltonian.create_pencil(channel).matrices for channel in channels]


def count_converged(solution: Solution, settings: Settings) -> list[int]:
    """Give each channel's states. The loop carries a few more states than these, unconverged."""
    orbitals, model = solution.state.orbitals, solution.model
    wanted = [count_occupied(each.per_band) + settings.empty_states for each in orbitals]
    return [min(model.round_up_states(wanted[i]), len(o.values)) for i, o in enumerate(orbitals)]


def count_reported(solution: Solution, settings: Settings) -> list[int]:
    """Likewise, but a periodic system has as many bands at every k-point and for both spins."""
    counts = count_converged(solution, settings)
    return [max(counts)] * len(counts) if solution.model.lattice else counts


def _compute_s_squared(solution: Solution) -> float | None:
    """⟨S²⟩ of the determinant: S_z² + N/2 − Σ f↑ f↓ ⟨ψ↑|ψ↓⟩²; None if paired, or periodic."""
    if len(solution.state.orbitals) == 1 or solution.model.lattice:
        return None
    up, down = solution.state.orbitals
    overlaps = solution.system.overlap(up.vectors, down.vectors)
    a, b = up.occupations, down.occupations
    return float((a.sum() - b.sum()) ** 2 / 4 + (a.sum() + b.sum()) / 2 - a @ overlaps**2 @ b)


def compute_atomic_moments(solution: Solution) -> Array:
    """Hirshfeld's: each atom takes of the spin density the share that it has of ρ⁰."""
    density = solution.state.density
    quadrature, ions = solution.system.quadrature, solution.model.ions
    if len(density) == 1 or not len(ions):
        return np.zeros(len(ions))
    sites = [(species.neutral.density, position) for species, position in ions.items()]
    ratio = (density[0, 0] - density[1, 0]) / (solution.system.reference[0] + 1e-12)
    return project_on_sites(quadrature, sites, ratio)[:, 0]


def _list_hubbard_shells(state: State) -> list[dict[str, Any]]:
    """For each atom with a U, the eigenvalues of each spin's occupation matrix."""
    term = state.hamiltonian.find_term(Hubbard)
    variables = state.hamiltonian.measure_variables(state.orbitals)[term]
    return [{"atom": atom, "occupations": n} for atom, n in term.list_occupations(variables)]
