"""What is reported of a solution, and the reasons to doubt it. Collective."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_ks.core.arrays import Array
from fem_ks.core.occupations import find_chemical_potential
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.kohn_sham.channels import Orbitals, find_highest_occupied
from fem_ks.kohn_sham.filling import count_occupied, find_gap
from fem_ks.kohn_sham.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.model import Model
from fem_ks.kohn_sham.settings import Settings
from fem_ks.kohn_sham.solver import Solution
from fem_ks.linalg.davidson import Davidson
from fem_ks.terms.exchange.term import ExactExchange

_LEVEL_TOLERANCE, _LEVEL_STEPS = 1e-6, 60  # Ha, as for the loop's empty states; and steps to spare


def collect_observables(solution: Solution, settings: Settings) -> dict[str, Any]:
    """Give the values of a result's keys that the solution decides, in atomic units."""
    state, estimate = solution.state, solution.estimate
    counts = count_reported(solution, settings)
    model, reported = solution.hamiltonian.model, list(zip(state.orbitals, counts, strict=True))
    eigenvalues = [each.values[:n] for each, n in reported]
    occupations = [each.per_band[:n] for each, n in reported]
    moment = sum((1 - 2 * o.channel.spin) * o.occupations[:n].sum() for o, n in reported)
    levels, weights = [o.values for o in state.orbitals], [c.weight for c in model.channels]
    fermi = find_chemical_potential(levels, state.filling, weights)
    gap = _measure_gap(model, eigenvalues, occupations)
    return {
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
        "atomic_moments": _compute_atomic_moments(solution),
        "forces": solution.forces,
        "n_dofs": solution.size.n_dofs,
    } | (_collect_periodic(solution, eigenvalues, occupations, fermi) if model.lattice else {})


def _collect_periodic(
    solution: Solution, eigenvalues: list[Array], occupations: list[Array], fermi: float
) -> dict[str, Any]:
    model = solution.hamiltonian.model
    lattice, sampling, shape = (
        model.lattice,
        model.sampling,
        (model.spins, len(model.sampling.kpoints), -1),
    )
    kpoints = lattice.to_given(np.array(sampling.kpoints))
    values = {
        "cell": lattice.cell * ANGSTROM_PER_BOHR,
        "pbc": lattice.pbc,
        "kpoint_grid": sampling.counts,
        "kpoints": (kpoints + (0.5 - kpoints + 1e-9) // 1).round(12) + 0.0,
        "kpoint_weights": sampling.shares,
        "symmetries": len(sampling.symmetry) if sampling.symmetry else 1,
        "eigenvalues": np.reshape(eigenvalues, shape),
        "occupations": np.reshape(occupations, shape),
    }
    if solution.stress is not None:
        values["stress"] = solution.stress
    if lattice.rank == 2:
        (upper,) = solution.hamiltonian.engine.coulomb.multipoles
        values |= {
            "vacuum_levels": [-upper, upper],
            "work_functions": [-upper - fermi, upper - fermi],
        }
    return values


def _measure_gap(model: Model, eigenvalues: list[Array], occupations: list[Array]) -> float:
    """0 if a state is partly filled, or a band is full at some k-points and empty at others."""
    shares = [f * model.spins / 2 for f in occupations]
    whole = [np.round(each) for each in shares]
    counts = {(channel.spin, f.sum()) for channel, f in zip(model.channels, whole, strict=True)}
    if len(counts) > model.spins or np.any(
        abs(np.concatenate(shares) - np.concatenate(whole)) > 0.1
    ):
        return 0.0
    return find_gap(eigenvalues, whole)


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
            more = _solve_further(solution.hamiltonian, each, block, tolerances)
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
        hamiltonian.find_term(ExactExchange).rebuild(channel.spin, block, shares, False)
    return pairs.values


def extract_matrices(solution: Solution, settings: Settings) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
    """Give each channel's H and M, if the engine has assembled them."""
    hamiltonian = solution.hamiltonian
    channels = hamiltonian.model.channels if settings.engine == "fenics" else ()
    return [hamiltonian.create_pencil(channel).matrices for channel in channels]


def list_doubts(solution: Solution, settings: Settings) -> list[str]:
    """Give a warning for each reason to doubt the solution. Not collective."""
    state, ions = solution.state, solution.hamiltonian.model.ions
    if state.escaped:
        causes = ["the field pulls them off; try a weaker one"] * bool(settings.field)
        causes += ["this functional does not hold so negative an ion without its surroundings"] * (
            solution.hamiltonian.model.charge < 0
        )
        return [
            f"the electrons are not bound: {state.escaped:.2f} of them have left the atoms for the "
            "edge of the domain, so there is no ground state, and more steps will not help"
            + "".join(f"; {cause}" for cause in causes)
        ]
    if not state.converged:
        return [
            f"not converged: the density's residual is {state.history[-1].residual:.1e} after "
            f"{len(state.history)} steps; allow more (--max-iterations)"
            + ", or try a wider --smearing, or auto"
            * bool(state.filling.smearing)
        ]
    doubts = []
    allowed = settings.accuracy * max(len(ions), 1)
    if solution.estimate and solution.estimate.total > allowed:
        parts = solution.estimate.parts
        worst = max(parts, key=lambda name: abs(parts[name]))
        cure = "a larger mesh" if worst == "domain" else "a finer mesh or a higher degree"
        if solution.hamiltonian.model.functional.is_meta and worst != "domain":
            cure += ", unless this meta-GGA has no basis-set limit, as many of Minnesota's lack"
        doubts.append(
            f"the energy's error is about {solution.estimate.total:.1e} Ha, more than the "
            f"{allowed:.1e} Ha asked for; it needs {cure}"
        )
    if not len(ions):
        return doubts
    doubts += _doubt_spin(solution, settings)
    highest = find_highest_occupied(state.orbitals)
    if highest >= 0 and not solution.hamiltonian.model.terms:
        doubts.append(
            f"the highest occupied state is unbound, at {highest:+.4f} Ha: with this functional "
            "the system would lose charge, so the result depends on the size of the domain"
        )
    elif settings.field and not _holds_against_field(solution, np.array(settings.field), highest):
        doubts.append(
            "the field pulls the potential at the domain's edge below the highest occupied state, "
            "which is therefore unbound; the result is for a metastable state"
        )
    elif settings.empty_states and not solution.hamiltonian.model.terms:
        counts = count_reported(solution, settings)
        if unbound := sum(
            np.sum(p.values[:n] >= 0) for p, n in zip(state.orbitals, counts, strict=True)
        ):
            doubts.append(
                f"{unbound} of the empty states lie above the vacuum level; they are unbound, and "
                "their energies depend on the size of the domain"
            )
    return doubts


def _doubt_spin(solution: Solution, settings: Settings) -> list[str]:
    model, occupations = solution.hamiltonian.model, solution.state.filling.occupations
    if solution.broken_gain and settings.spin != "auto":
        return [
            f"the spins are paired, but a state with broken spin symmetry is lower, by at least "
            f"{solution.broken_gain:.1e} Ha. To get it, use --spin auto, or give the atoms initial "
            "moments of opposite sign" + "; or try --spin 2 or more" * (settings.spin is None)
        ]
    held = sorted(f.sum() for f in occupations)
    if model.free_moment and held[0] < 0.01 and held[1] > 1.5:
        return [
            "the free moment has left all electrons with one spin, which can be self-consistent "
            "without being lowest; compare with a lower --spin"
        ]
    return []


def _holds_against_field(solution: Solution, field: Array, highest: float) -> bool:
    discretisation = solution.hamiltonian.discretisation
    lowest = (discretisation.positions @ field).min()
    return bool(highest < lowest - np.linalg.norm(field) * discretisation.resolution.vacuum)


def count_reported(solution: Solution, settings: Settings) -> list[int]:
    """Give each channel's states. The loop carries a few more states than these, unconverged."""
    orbitals = solution.state.orbitals
    counts = [
        min(count_occupied(o.per_band) + settings.empty_states, len(o.values)) for o in orbitals
    ]
    return [max(counts)] * len(counts) if solution.hamiltonian.model.lattice else counts


def _compute_s_squared(solution: Solution) -> float | None:
    """⟨S²⟩ of the determinant: S_z² + N/2 − Σ f↑ f↓ ⟨ψ↑|ψ↓⟩²; None if paired, or periodic."""
    if len(solution.state.orbitals) == 1 or solution.hamiltonian.model.lattice:
        return None
    up, down = solution.state.orbitals
    overlaps = solution.hamiltonian.overlap(up.vectors, down.vectors)
    a, b = up.occupations, down.occupations
    return float((a.sum() - b.sum()) ** 2 / 4 + (a.sum() + b.sum()) / 2 - a @ overlaps**2 @ b)


def _compute_atomic_moments(solution: Solution) -> Array:
    """Hirshfeld's: each atom takes of the spin density the share that it has of ρ⁰."""
    hamiltonian, density = solution.hamiltonian, solution.state.density
    quadrature, ions = hamiltonian.quadrature, hamiltonian.model.ions
    if len(density) == 1:
        return np.zeros(len(ions))
    ratio = (
        quadrature.weights * (density[0, 0] - density[1, 0]) / (hamiltonian.reference[0] + 1e-12)
    )
    shares = [quadrature.superpose([(s.neutral.density, R)])[0] @ ratio for s, R in ions.items()]
    return sum_over_ranks(hamiltonian.comm, shares)
