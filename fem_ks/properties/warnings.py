"""The reasons to doubt a solution, as warnings. Nothing here is collective."""

import numpy as np
from ase.data import chemical_symbols

from fem_ks.kohn_sham.problem.channels import find_highest_occupied
from fem_ks.kohn_sham.solver import Solution
from fem_ks.options.settings import Settings
from fem_ks.properties.observables import count_converged, find_vacuum_levels, is_metal
from fem_ks.terms.hartree import Hartree

# Cr to Ni, and Ce to Yb; La and Lu have no open f shell.
_MAGNETIC = [*chemical_symbols[24:29], *chemical_symbols[58:71]]
_OPEN_GAP = 0.02  # Ha; below this, exchange is likely to gain more than unpairing costs


def list_failures(solution: Solution, settings: Settings) -> list[str]:
    """Give each reason why the solution is not what was asked for."""
    state, model = solution.state, solution.model
    if state.escaped:
        cause = ""
        if settings.field:
            cause += "; the field pulls them off; try a weaker one"
        if model.surroundings.is_anchored:
            cause += "; a conductor or a point charge may pull them off"
        if model.charge < 0:
            cause += "; this functional does not hold so negative an ion without its surroundings"
        return [
            f"the electrons are not bound: {state.escaped:.2f} of them have left the atoms for the "
            f"edge of the domain, so there is no ground state, and more steps will not help{cause}"
        ]
    if not state.converged:
        if (
            model.surroundings.fermi_level is not None
            and len(state.history) < settings.max_iterations
        ):
            return ["not converged: no charge was found that gives the electrode its potential"]
        is_given = state.filling.smearing and settings.smearing != "auto"
        cure = ", or try a wider --smearing, or auto" if is_given else ""
        return [
            f"not converged: the density's residual is {state.history[-1].residual:.1e} after "
            f"{len(state.history)} steps; allow more (--max-iterations){cure}"
        ]
    missed = [] if _is_users_own(solution, settings) else _warn_of_accuracy(solution, settings)
    return missed + _warn_of_paired_spinors(solution, settings)


def list_warnings(solution: Solution, settings: Settings) -> list[str]:
    """Give a warning for each other reason to doubt the solution."""
    model = solution.model
    warnings = _warn_of_periodic(solution, settings) if model.lattice else []
    if not solution.state.converged:
        return warnings
    if _is_users_own(solution, settings):
        warnings = _warn_of_accuracy(solution, settings) + warnings
    if len(model.ions):
        warnings += _warn_of_spin(solution)
        if model.lattice.rank < 3:  # a crystal has no vacuum
            warnings += _warn_of_binding(solution, settings)
    return warnings


def _is_users_own(solution: Solution, settings: Settings) -> bool:
    """Whether the user has chosen the mesh or the degree, and nothing else is too coarse."""
    estimate = solution.estimate
    if solution.system.discretisation.generated and settings.degree is None:
        return False
    rest = estimate.kpoints + estimate.smearing if estimate else 0.0
    return abs(rest) <= settings.accuracy * max(len(solution.model.ions), 1)


def _warn_of_accuracy(solution: Solution, settings: Settings) -> list[str]:
    model, estimate = solution.model, solution.estimate
    allowed = settings.accuracy * max(len(model.ions), 1)
    if not estimate or estimate.total <= allowed:
        return []
    worst = max(estimate.parts, key=lambda name: abs(estimate.parts[name]))
    denser = f"--kpoints denser than {','.join(map(str, model.sampling.counts))}"
    if worst == "kpoints":
        cure = denser
    elif worst == "smearing":
        cure = f"a --smearing narrower than {solution.state.filling.smearing}, and {denser}"
    elif worst == "core":
        cure = "a smoother pseudopotential, as the error is in an atom's core and not in the mesh"
    elif worst == "surroundings" and solution.system.discretisation.device:
        cure = "a model with rounder edges, or with its surfaces farther from the atoms"
    elif worst == "domain":
        cure = "a larger mesh"
    else:
        cure = "a finer mesh or a higher degree"
        if model.functional.is_meta:
            cure += ", unless this meta-GGA has no basis-set limit, as many of Minnesota's lack"
    return [
        f"the energy's error is about {estimate.total:.1e} Ha, more than the {allowed:.1e} Ha "
        f"asked for; it needs {cure}"
    ]


def _warn_of_periodic(solution: Solution, settings: Settings) -> list[str]:
    warnings = []
    if settings.charge and solution.model.lattice.rank == 3:
        warnings.append(
            f"the cell's charge of {settings.charge:+d} is cancelled by a uniform background; the "
            "energy and the stress depend on the cell's size and on the zero of the potential, and "
            "are corrected for neither"
        )
    if settings.smearing == "none" and is_metal(solution, settings):
        warnings.append(
            "the bands are a metal's, but --smearing none fills whole states, so the energy jumps "
            "as levels cross and converges slowly with the k-points; leave --smearing out"
        )
    return warnings


def _warn_of_paired_spinors(solution: Solution, settings: Settings) -> list[str]:
    """Spinors cannot be searched for a magnetic state, so only the user can rule one out."""
    model = solution.model
    if not model.spin_orbit or settings.spin is not None:
        return []
    if model.lattice:
        magnetic = [s for s in _MAGNETIC if any(each.symbol == s for each in model.ions.species)]
        reason = (
            magnetic and f"a {model.lattice.kind} with {' and '.join(magnetic)} may be magnetic"
        )
    else:
        levels, electrons = solution.state.orbitals[0].values, round(sum(model.electrons))
        is_open = levels[electrons] - levels[electrons - 1] < _OPEN_GAP
        reason = is_open and "a shell is open or nearly so, and a magnetic state may be lower"
    if not reason:
        return []
    return [
        f"the spins are paired, but {reason}; a moment is not built for --spin-orbit; --spin 0 "
        "says that paired spins are meant"
    ]


def _warn_of_spin(solution: Solution) -> list[str]:
    model, occupations = solution.model, solution.state.filling.occupations
    if solution.broken_gain:
        return [
            f"the spins are paired, as stated, but a state with broken spin symmetry is lower, by "
            f"at least {solution.broken_gain:.1e} Ha; --spin auto finds the lowest"
        ]
    held = sorted(np.reshape([f.sum() for f in occupations], (model.spins, -1)).sum(axis=1))
    if model.free_moment and held[0] < 0.01 and held[1] > 1.5:
        return [
            "the free moment has left all electrons with one spin, which can be self-consistent "
            "without being lowest; compare with a lower --spin"
        ]
    return []


def _warn_of_binding(solution: Solution, settings: Settings) -> list[str]:
    model, highest = solution.model, find_highest_occupied(solution.state.orbitals)
    vacuum = _find_lowest_vacuum(solution, settings)
    if highest >= vacuum and model.surroundings.voltages:
        return [
            "the highest occupied state is unbound: a conductor pulls the potential "
            f"{highest - vacuum:.4f} Ha below it, so the result is for a metastable state"
        ]
    if highest >= vacuum and not model.terms:
        return [
            f"the highest occupied state is unbound, at {highest - vacuum:+.4f} Ha: with this "
            "functional the system would lose charge, so the result depends on the size of the "
            "domain"
        ]
    if highest >= vacuum and settings.field:
        return [
            "the field pulls the potential at the domain's edge below the highest occupied state, "
            "which is therefore unbound; the result is for a metastable state"
        ]
    has_empty_states = settings.empty_states and not model.terms
    if has_empty_states and (unbound := _count_unbound(solution, settings, vacuum)):
        return [
            f"{unbound} of the empty states lie above the vacuum level; they are unbound, and "
            "their energies depend on the size of the domain"
        ]
    return []


def _find_lowest_vacuum(solution: Solution, settings: Settings) -> float:
    """The least potential at the domain's edge."""
    lattice, discretisation = solution.model.lattice, solution.system.discretisation
    field = np.array(settings.field or (0.0, 0.0, 0.0))
    if (edge := solution.state.hamiltonian.find_term(Hartree).stripped.edge) is not None:
        return edge
    if lattice.rank == 2:
        (normal,) = lattice.vectors[~lattice.is_periodic]
        rises = np.array([-1, 1]) * (normal @ field) * discretisation.resolution.vacuum
        return float((find_vacuum_levels(solution, settings) + rises).min())
    if not settings.field:
        return 0.0
    lowest = (discretisation.positions @ field).min()
    return float(lowest - np.linalg.norm(field) * discretisation.resolution.vacuum)


def _count_unbound(solution: Solution, settings: Settings, vacuum: float) -> int:
    """At the k-point that has the most. An electron in the vacuum keeps its k, and so k²/2."""
    model, counts = solution.model, count_converged(solution, settings)
    unbound = np.zeros(len(model.sampling.kpoints), int)
    for each, count in zip(solution.state.orbitals, counts, strict=True):
        k = 2 * np.pi * model.lattice.inverse @ each.channel.kpoint
        unbound[each.channel.point] += np.sum(each.values[:count] >= vacuum + k @ k / 2)
    return int(unbound.max())
