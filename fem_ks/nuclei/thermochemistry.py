"""The enthalpy and the entropy of an ideal gas of rigid rotors and oscillators, through ASE.

A soft mode's harmonic entropy grows without bound, so it goes over into that of a free rotor, as
Grimme proposed (Chem. Eur. J. 18, 9955 (2012)).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.thermochemistry import HarmonicMode, IdealGasThermo, RRHOMode

from fem_ks.core.arrays import Array
from fem_ks.core.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from fem_ks.crystal.lattice import OPEN
from fem_ks.crystal.operations import find_operations

_SOFT, _ROTOR_INERTIA = 100.0, 602.2  # Grimme's: cm⁻¹, and 1e-44 kg m² in Da Å²
_SLIGHTLY_IMAGINARY = -20.0  # cm⁻¹; such a mode is all but free, and counts as a soft one
_TOLERANCE = 0.03  # bohr, of the symmetry
_SHAPES = {0: "monatomic", 2: "linear", 3: "nonlinear"}


@dataclass(frozen=True, eq=False)
class Molecule:
    """One that is free to move and to turn about so many axes. Its positions are in bohr."""

    symbols: tuple[str, ...]
    positions: Array
    masses: Array
    axes: int

    def count_rotations(self) -> int:
        """Give the symmetry number: the rotations that take each atom to one of its isotope."""
        kinds = [*zip(self.symbols, self.masses.round(3).tolist(), strict=True)]
        operations = find_operations(OPEN, self.positions, kinds, _TOLERANCE)
        return len({tuple(each.atoms) for each in operations if np.linalg.det(each.turn) > 0})


def compute_thermochemistry(
    frequencies: Array, molecule: Molecule | None, spin: float, temperature: float, pressure: float
) -> dict[str, Any]:
    """Give the result's keys, in Ha and Ha/K. Imaginary modes are left out.

    Args:
        molecule: None for atoms that only vibrate, as on a surface.
        spin: N up − N down; its 2S + 1 states add to a molecule's entropy.
    """
    energies = np.maximum(abs(frequencies[frequencies > _SLIGHTLY_IMAGINARY]), 1.0) * units.invcm
    # A mode that is frozen out adds only its zero-point energy, and would overflow.
    warm = energies[energies < 300 * units.kB * temperature]
    harmonic = [HarmonicMode(each) for each in warm]
    soft = [RRHOMode(each, _ROTOR_INERTIA, _SOFT) for each in warm]
    zero_point = energies.sum() / 2
    enthalpy = zero_point + np.sum(warm / np.expm1(warm / (units.kB * temperature)))
    rigid, number = 0.0, 1
    if molecule:
        atoms = Atoms(
            molecule.symbols, molecule.positions * ANGSTROM_PER_BOHR, masses=molecule.masses
        )
        number = molecule.count_rotations()
        gas = IdealGasThermo(
            [], _SHAPES[molecule.axes], 0.0, atoms, number, abs(spin) / 2, vib_selection="all"
        )
        enthalpy += gas.get_enthalpy(temperature, verbose=False)
        rigid = gas.get_entropy(temperature, pressure, verbose=False)
    entropy, plain = (
        rigid + sum(each.get_entropy(temperature, False) for each in modes)  # type: ignore[misc]
        for modes in (soft, harmonic)
    )
    in_ev = {
        "zero_point_energy": zero_point,
        "enthalpy_correction": enthalpy,
        "gibbs_correction": enthalpy - temperature * entropy,
        "harmonic_gibbs_correction": enthalpy - temperature * plain,
        "entropy": entropy,
    }
    return {name: float(value) / EV_PER_HARTREE for name, value in in_ev.items()} | {
        "symmetry_number": number,
        "temperature": temperature,
        "pressure": pressure,
        "model": "ideal gas" if molecule else "vibrations only",
    }
