"""Grimme's dispersion corrections, which the positions and the net charge alone decide.

    E = −Σ_{A<B} Σ_{n=6,8} s_n C_n^AB / (R_AB^n + (a₁ √(C₈^AB/C₆^AB) + a₂)^n)

is D3(BJ): Grimme, Ehrlich and Goerigk, J. Comput. Chem. 32, 1456 (2011). Plain D3 damps each pair
to zero instead. In D4 the C_n depend on the atoms' charges too, and there is a three-body term
(doi:10.1063/1.5090222).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
from ase.data import atomic_numbers, chemical_symbols
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import on_root
from fem_ks.crystal.lattice import OPEN, Lattice
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.terms import chai_dispersion
from fem_ks.terms.base import FieldTerm, Ions, create_no_potential
from fem_ks.xc.dispersion_names import describe_namesake, list_parameter_sets
from fem_ks.xc.functional import Functional

_LIBRARIES = {"d3bj": "dftd3", "d3": "dftd3", "d4": "dftd4"}
_APART = 70.0  # bohr; beyond the 60 at which both libraries cut their sums off
_LONGEST = 5.0  # a cell's longest axis over any other; at 9, MgO's slab errs by 8e-6 Ha per atom
# An atom's polarisability may change by this factor between two strains, if it has many neighbours.
_STEP, _STRAIN, _CROWDED = 1.3, 0.01, 4.5
_LAST_ELEMENT = 103  # beyond it dftd3 has no data, and gives zero or crashes


@dataclass(frozen=True, eq=False)
class _Cell:
    """Atoms as the libraries take them. A molecule has no ``vectors``."""

    numbers: Indices
    positions: Array
    charge: int
    vectors: Array | None
    copies: int = 1

    def repeat(self, counts: Indices) -> "_Cell":
        assert self.vectors is not None
        moves = np.indices(counts.tolist()).reshape(3, -1).T @ self.vectors
        numbers, positions = (
            np.tile(self.numbers, len(moves)),
            np.vstack(moves[:, None] + self.positions),
        )
        return _Cell(
            numbers, positions, self.charge * len(moves), counts[:, None] * self.vectors, len(moves)
        )


@dataclass(frozen=True)
class Correction:
    """``d3bj``, ``d3``, ``d4`` or ``chg``, and the name of some parameters. Not collective."""

    kind: str
    parameters: str

    def compute(
        self, symbols: Sequence[str], positions: Array, charge: int, lattice: Lattice = OPEN
    ) -> tuple[float, Array, Array]:
        """Give the energy in Ha, and its derivatives by the positions in bohr and by the strain."""
        from threadpoolctl import threadpool_limits

        numbers = np.array([atomic_numbers[symbol] for symbol in symbols])
        if self.kind == "chg":  # only with exact exchange, and so only in molecules
            return chai_dispersion.sum_pairs(numbers, positions)
        cell = _Cell(numbers, np.array(positions), charge, _close_cell(lattice, positions))
        # The other cores belong to the other ranks, whatever number of threads BLAS was given.
        with threadpool_limits(1, "openmp"):
            if self.kind != "d4":
                return self._sum(cell)
            self._refuse_switch(cell)
            if (counts := _count_repeats(cell, lattice)).prod() == 1:
                return self._sum(cell)
            # The charges need the supercell. The three-body term, which costs most, has none.
            pairs = self._sum(cell.repeat(counts), False)
            parts = zip(pairs, self._sum(cell), self._sum(cell, False), strict=True)
            energy, gradient, virial = (a + b - c for a, b, c in parts)
            return energy, gradient, virial

    def load(self, has_triples: bool = True) -> tuple[ModuleType, object]:
        """Give the library's interface, and the damping parameters."""
        name = _LIBRARIES[self.kind]
        try:
            library = import_module(f"{name}.interface")
            if self.kind == "d4":
                return library, library.DampingParam(method=self.parameters, atm=has_triples)
            damping = (
                library.ZeroDampingParam if self.kind == "d3" else library.RationalDampingParam
            )
            return library, damping(method=self.parameters, atm=False)
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"--dispersion {self.kind} needs {name} with its parameters for {self.parameters} "
                f"({error}); run `pip install --upgrade {name}`"
            ) from error

    def _create_model(self, cell: _Cell, scale: float = 1.0) -> Any:
        options: dict[str, Any] = {"charge": float(cell.charge)} if self.kind == "d4" else {}
        if cell.vectors is not None:
            options |= {"lattice": scale * cell.vectors, "periodic": np.ones(3, dtype=bool)}
        return self.load()[0].DispersionModel(cell.numbers, scale * cell.positions, **options)

    def _sum(self, cell: _Cell, has_triples: bool = True) -> tuple[Any, Any, Any]:
        """As `compute`, for one of the cell's copies."""
        result = self._create_model(cell).get_dispersion(self.load(has_triples)[1], grad=True)
        gradient = result["gradient"].reshape(cell.copies, -1, 3).mean(axis=0)
        return float(result["energy"]) / cell.copies, gradient, result["virial"] / cell.copies

    def _refuse_switch(self, cell: _Cell) -> None:
        """D4 weighs its reference systems by Gaussians in the coordination number.

        Halfway between two that are far apart, as a molecule's and a crystal's are, that is a step.
        """
        dense = self._create_model(cell, 1 - _STRAIN).get_properties()
        if not (is_crowded := dense["coordination numbers"] > _CROWDED).any():
            return
        loose = self._create_model(cell, 1 + _STRAIN).get_properties()
        steps = is_crowded * abs(np.log(loose["polarizabilities"] / dense["polarizabilities"]))
        if steps[atom := int(steps.argmax())] > np.log(_STEP):
            raise InputError(
                f"--dispersion d4 is not defined well enough here: at the coordination number "
                f"{dense['coordination numbers'][atom]:.1f} of atom {atom + 1} "
                f"({chemical_symbols[cell.numbers[atom]]}), D4 steps from one reference system to "
                f"another, and a strain of 2% changes the atom's polarisability by a factor of "
                f"{np.exp(steps[atom]):.1f}; take --dispersion d3bj"
            )


def _close_cell(lattice: Lattice, positions: Array) -> Array | None:
    """The libraries repeat a cell along all axes or none, so an open axis is made long."""
    lengths = np.where(lattice.is_periodic, 1, np.ptp(positions @ lattice.inverse, axis=0) + _APART)
    return lattice.vectors * lengths[:, None] if lattice else None


def _count_repeats(cell: _Cell, lattice: Lattice) -> Indices:
    """The Ewald sums of D4's charges have 5 × 5 × 5 terms, which are too few for a long cell."""
    if cell.vectors is None:
        return np.ones(3, dtype=int)
    lengths = np.linalg.norm(cell.vectors, axis=1)
    return np.where(lattice.is_periodic, np.ceil(lengths.max() / lengths / _LONGEST), 1).astype(int)


def choose_correction(
    comm: MPI.Comm, kind: str | None, functional: Functional, symbols: Sequence[str]
) -> Correction | None:
    """Find a functional's parameters, and check that they can be used. Collective."""
    if kind is None:
        return None
    if functional.vv10:
        raise InputError(f"{functional.name} has its dispersion from VV10; leave out {kind}")
    known = list_parameter_sets(functional.parts)
    if kind not in known:
        namesake = describe_namesake(functional.parts)
        raise InputError(
            f"there are no published {kind} parameters that are known to be for the "
            f"functional {functional.name}{f' ({namesake})' if namesake else ''}; take "
            + "".join(f"--dispersion {other}, or " for other in known)
            + "a functional that has some, such as pbe, pbe0, b3lyp or r2scan"
        )
    last = chai_dispersion.LAST_ELEMENT if kind == "chg" else _LAST_ELEMENT
    for symbol in symbols:
        if atomic_numbers[symbol] > last:
            raise InputError(
                f"--dispersion {kind} has no data for {symbol}; it ends at {chemical_symbols[last]}"
            )
    correction = Correction(kind, known[kind])
    if kind in _LIBRARIES:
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
