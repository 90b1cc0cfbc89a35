"""Kohn-Sham density functional theory by finite elements.

The names in ``__all__`` are the public API; everything else may change. Each is imported on first
use, so that a radial atom does not wait for PETSc to load.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "Pseudopotential": "pseudo.data",
    "Structure": "io.structures",
    "check_pseudopotential": "pseudo.check",
    "generate_pseudopotential": "pseudo.generate",
    "load_gth": "pseudo.sources",
    "read_pseudopotential": "pseudo.read",
    "read_structure": "io.structures",
    "write_upf": "io.pseudo_files",
    "Atom": "radial.atom",
    "RadialOrbital": "radial.orbitals",
    "solve_atom": "radial.atom",
    "solve_radial": "radial.orbitals",
    "ExternalPotential": "terms.external",
    "FemKS": "calculator",
    "GroundState": "ground_state",
    "Term": "terms.external",
    "load_ground_state": "api",
    "solve_kohn_sham": "api",
    "solve_quantum_dot": "api",
    "AssessedStates": "solvers.schroedinger_adaptive",
    "Eigenstates": "solvers.schroedinger",
    "Nucleus": "solvers.schroedinger_potentials",
    "Projectors": "solvers.schroedinger",
    "solve_schroedinger": "solvers.schroedinger",
    "solve_schroedinger_in_box": "solvers.schroedinger_adaptive",
    "write_eigenstates": "io.paraview_states",
    "read_mesh": "mesh.read",
    "Electrostatics": "solvers.poisson",
    "solve_poisson": "solvers.poisson",
    "ConvergenceError": "core.errors",
    "InputError": "core.errors",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fem_ks' has no attribute {name!r}")
    return getattr(import_module(f"fem_ks.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
