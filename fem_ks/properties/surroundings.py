"""What is reported of a solution's surroundings. Collective."""

from typing import Any

from fem_ks.electrostatics.immersed import Immersed
from fem_ks.kohn_sham.solver import Solution
from fem_ks.terms.embedding import Embedding
from fem_ks.terms.hartree import Hartree


def describe_surroundings(solution: Solution) -> dict[str, Any]:
    """Give the result's keys; none in empty space."""
    state, around = solution.state, solution.model.surroundings
    term, values = state.hamiltonian.find_term(Hartree), dict[str, Any]()
    if solvent := around.solvent:
        values["solvent"] = {
            "permittivity": solvent.static,
            "optical_permittivity": solvent.optical,
            "has_cavity_terms": bool(solvent.tension),
            "debye_length": 1 / around.kappa if around.kappa else None,
        }
    if around.voltages and isinstance(solver := term.electrostatics, Immersed):
        charges = solver.measure_charges(term.find_charge(state.density), term.potential)
        values["conductors"] = {
            name: {"potential": around.voltages[name], "charge": whole, "induced_charge": induced}
            for name, (whole, induced) in charges.items()
        }
    if around.fermi_level is not None:
        values["charge"] = solution.model.charge
    if around.charges and solution.forces is not None:
        embedding = state.hamiltonian.find_term(Embedding)
        values["point_charge_forces"] = embedding.compute_forces(state.density)
    return solution.system.pools.agree(values)
