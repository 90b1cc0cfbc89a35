"""Kohn-Sham density functional theory by finite elements.

The names in ``__all__`` are the public API; everything else may change. Each is imported on first
use, so that a radial atom does not wait for PETSc to load.
"""

import os
from importlib import import_module
from typing import Any

__version__ = "0.2.0"

_HOMES = {
    "Pseudopotential": "pseudo.data",
    "Structure": "io.structures.read",
    "check_pseudopotential": "pseudo.generator.check",
    "generate_pseudopotential": "pseudo.generator.generate",
    "load_gth": "pseudo.choice.sources",
    "read_pseudopotential": "pseudo.formats.read",
    "read_structure": "io.structures.read",
    "write_upf": "io.pseudo_files",
    "Atom": "radial.atom",
    "RadialOrbital": "radial.orbitals",
    "solve_atom": "radial.atom",
    "solve_radial": "radial.orbitals",
    "Bands": "jobs.bands",
    "BilinearForm": "terms.user.bilinear_form",
    "EnergyDensity": "terms.user.energy_density",
    "ExternalPotential": "terms.user.external",
    "FemKS": "calculator",
    "GroundState": "jobs.ground_state",
    "Term": "terms.user.external",
    "compute_bands": "jobs.bands",
    "load_ground_state": "jobs.api",
    "solve_kohn_sham": "jobs.api",
    "solve_quantum_dot": "jobs.api",
    "Reaction": "jobs.geometry.reaction",
    "Scan": "jobs.geometry.scan",
    "compute_frequencies": "jobs.geometry.api",
    "compute_reaction": "jobs.geometry.api",
    "relax_structure": "jobs.geometry.api",
    "scan_structure": "jobs.geometry.api",
    "QuantumDot": "jobs.api",
    "compute_excitations": "jobs.response.api",
    "compute_phonons": "jobs.geometry.api",
    "compute_response": "jobs.response.api",
    "AssessedStates": "one_particle.adaptive",
    "Eigenstates": "one_particle.solver",
    "Nucleus": "one_particle.potentials",
    "Projectors": "one_particle.solver",
    "solve_schroedinger": "one_particle.solver",
    "solve_schroedinger_in_box": "one_particle.adaptive",
    "write_eigenstates": "io.paraview_states",
    "read_mesh": "mesh.read",
    "Electrostatics": "jobs.electrostatics",
    "solve_poisson": "jobs.electrostatics",
    "ConvergenceError": "core.errors",
    "InputError": "core.errors",
}

_HOMES_WITHOUT_MPI = ("core.", "radial.", "pseudo.", "io.structures.", "io.pseudo_files")

__all__ = sorted(_HOMES)

# Now, because the script's next import may start MPI.
if "FEM_KS_SERIAL" in os.environ:
    import_module("fem_ks.runtime.launch").isolate_if_asked()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fem_ks' has no attribute {name!r}")
    if not _HOMES[name].startswith(_HOMES_WITHOUT_MPI):
        import_module("fem_ks.runtime.launch").start_mpi()
    return getattr(import_module(f"fem_ks.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
