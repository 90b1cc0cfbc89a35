"""Grimme's dispersion corrections, which the positions and the net charge alone decide.

    E = −Σ_{A<B} Σ_{n=6,8} s_n C_n^AB / (R_AB^n + (a₁ √(C₈^AB/C₆^AB) + a₂)^n)

is D3(BJ): Grimme, Ehrlich and Goerigk, J. Comput. Chem. 32, 1456 (2011). In D4 the C_n depend on
the atoms' charges too, and there is a three-body term (doi:10.1063/1.5090222).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

import numpy as np
from ase.data import atomic_numbers, chemical_symbols
from mpi4py import MPI

from fem_ks.core.arrays import Array
from fem_ks.core.dispersion_names import describe_namesake, list_parameter_sets
from fem_ks.core.errors import InputError
from fem_ks.core.lattice import OPEN, Lattice
from fem_ks.core.parallel import on_root
from fem_ks.core.xc import Functional
from fem_ks.fem.sensitivity import Sensitivity
from fem_ks.terms.base import FieldTerm, Ions, create_no_potential

_LIBRARIES = {"d3bj": "dftd3", "d4": "dftd4"}
_APART = 70.0  # bohr; beyond the 60 at which both libraries cut their sums off
_LAST_ELEMENT = 103  # beyond it dftd3 has no data, and gives zero or crashes


@dataclass(frozen=True)
class Correction:
    """``d3bj`` or ``d4``, and its library's name for a functional's parameters. Not collective."""

    kind: str
    parameters: str

    def compute(
        self, symbols: Sequence[str], positions: Array, charge: int, lattice: Lattice = OPEN
    ) -> tuple[float, Array, Array]:
        """Give the energy in Ha, and its derivatives by the positions in bohr and by the strain."""
        from threadpoolctl import threadpool_limits

        library, damping = self.load()
        atoms = np.array([atomic_numbers[symbol] for symbol in symbols]), np.array(positions)
        cell = _describe_cell(lattice, atoms[1]) if lattice else {}
        # The other cores belong to the other ranks, whatever number of threads BLAS was given.
        with threadpool_limits(1, "openmp"):
            model = library.DispersionModel(*atoms, *[float(charge)] * (self.kind == "d4"), **cell)
            result = model.get_dispersion(damping, grad=True)
        return float(result["energy"]), result["gradient"], result["virial"]

    def load(self) -> tuple[ModuleType, object]:
        """Give the library's interface, and the damping parameters."""
        name = _LIBRARIES[self.kind]
        try:
            library = import_module(f"{name}.interface")
            if self.kind == "d4":
                return library, library.DampingParam(method=self.parameters, atm=True)
            return library, library.RationalDampingParam(method=self.parameters, atm=False)
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"--dispersion {self.kind} needs {name} with its parameters for {self.parameters} "
                f"({error}); run `pip install --upgrade {name}`"
            ) from error


def _describe_cell(lattice: Lattice, positions: Array) -> dict[str, Array]:
    """The libraries repeat a cell along all axes or none, so an open axis is made long."""
    lengths = np.where(lattice.is_periodic, 1, np.ptp(positions @ lattice.inverse, axis=0) + _APART)
    return {"lattice": lattice.vectors * lengths[:, None], "periodic": np.ones(3, dtype=bool)}


def choose_correction(
    comm: MPI.Comm, kind: str | None, functional: Functional, symbols: Sequence[str]
) -> Correction | None:
    """Find a functional's parameters, and check that they can be used. Collective."""
    if kind is None:
        return None
    known = list_parameter_sets(functional.parts)
    if kind not in known:
        namesake = describe_namesake(functional.parts)
        raise InputError(
            f"{_LIBRARIES[kind]} has no published {kind} parameters that are known to be for the "
            f"functional {functional.name}{f' ({namesake})' if namesake else ''}; take "
            + "".join(f"--dispersion {other}, or " for other in known)
            + "a functional that has some, such as pbe, pbe0, b3lyp or r2scan"
        )
    for symbol in symbols:
        if atomic_numbers[symbol] > _LAST_ELEMENT:
            last = chemical_symbols[_LAST_ELEMENT]
            raise InputError(f"--dispersion {kind} has no data for {symbol}; it ends at {last}")
    correction = Correction(kind, known[kind])
    on_root(comm, lambda: bool(correction.load()))
    return correction


class Dispersion(FieldTerm):
    """Rank 0 alone calls the library."""

    name = "dispersion"

    def __init__(self, comm: MPI.Comm, ions: Ions, correction: Correction, charge: float) -> None:
        symbols = [species.symbol for species in ions.species]
        self._is_root = comm.rank == 0
        self._energy, self._gradient, virial = on_root(
            comm, lambda: correction.compute(symbols, ions.positions, round(charge), ions.lattice)
        )
        self._strain = (virial - ions.positions.T @ self._gradient) * bool(ions.lattice)

    def evaluate(self, density: Array) -> tuple[float, Array]:
        return self._energy, create_no_potential(density)

    def add_sensitivity(self, density: Array, sensitivity: Sensitivity) -> None:
        if self._is_root:
            sensitivity.atoms += self._gradient
            sensitivity.strain += self._strain
