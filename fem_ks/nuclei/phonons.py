"""Phonons from a supercell's force constants, through phonopy. Serial.

Frequencies are in cm⁻¹, and an imaginary one is negative. Wave vectors are in fractions of the
given cell's reciprocal vectors.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from phonopy import Phonopy
from phonopy.structure.atoms import PhonopyAtoms

from fem_ks.core.arrays import Array, Mask
from fem_ks.core.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE, KJ_MOL_PER_HARTREE
from fem_ks.crystal.band_path import BandPath
from fem_ks.crystal.lattice import Lattice, create_lattice

_WAVENUMBER_PER_THZ = 33.35640951981521
_VACUUM = 40.0  # bohr, along an open axis of phonopy's cell
_TOLERANCE = 1e-4  # Å, of its symmetry
# Of the supercells that the q-points stand for, in bohr and by the number of periodic axes.
_MESH_LENGTHS = {1: 4000.0, 2: 500.0, 3: 150.0}
_SOFTEST = 0.01  # THz; softer modes are left out of the thermal properties
_DOS_POINTS = 500


class Phonons:
    """Those of a cell in a supercell, which it makes first.

    Attributes:
        symbols, positions, lattice: The supercell's.
        owners: For each of its atoms, the cell's.
    """

    def __init__(
        self,
        symbols: Sequence[str],
        positions: Array,
        masses: Array,
        lattice: Lattice,
        counts: Sequence[int],
    ) -> None:
        widths = np.ptp(positions @ lattice.inverse, axis=0) + _VACUUM
        box = np.where(
            lattice.is_periodic[:, None], lattice.cell, lattice.vectors * widths[:, None]
        )
        centred = positions + (box.sum(axis=0) / 2 - positions.mean(axis=0)) @ lattice.across
        cell = PhonopyAtoms(
            symbols=[*symbols],
            cell=box * ANGSTROM_PER_BOHR,
            positions=centred * ANGSTROM_PER_BOHR,
            masses=masses,
        )
        with warnings.catch_warnings(action="ignore"):  # that the supercell has less symmetry
            self._phonopy = Phonopy(cell, np.diag(counts), "P", symprec=_TOLERANCE)
        self._unit, self._counts, whole = lattice, np.array(counts), self._phonopy.supercell
        self._thicknesses = 1 / np.linalg.norm(np.linalg.inv(box), axis=0)
        self.symbols, self.positions = tuple(whole.symbols), whole.positions / ANGSTROM_PER_BOHR
        self.lattice = create_lattice(self._counts[:, None] * lattice.cell, lattice.pbc)
        self.owners = np.array([whole.u2u_map[each] for each in whole.s2u_map])

    def take(self, hessian: Array, born_charges: Array | None, dielectric: Array | None) -> None:
        """Take the supercell's Hessian in atomic units, and any long-ranged part's tensors."""
        phonopy, count = self._phonopy, len(self.symbols)
        blocks = hessian.reshape(count, 3, count, 3).swapaxes(1, 2)
        phonopy.force_constants = (
            np.ascontiguousarray(blocks) * EV_PER_HARTREE / ANGSTROM_PER_BOHR**2
        )
        phonopy.symmetrize_force_constants(show_drift=False)
        if born_charges is not None:
            factor = EV_PER_HARTREE * ANGSTROM_PER_BOHR
            phonopy.nac_params = {"born": born_charges, "dielectric": dielectric, "factor": factor}

    def find_frequencies(self, qpoints: Array) -> Array:
        """Give a row for each. At Γ itself they lack the nonanalytic part."""
        return _WAVENUMBER_PER_THZ * self._phonopy.run_qpoints(qpoints).frequencies

    def find_modes(self) -> Array:
        """Give those at Γ as Cartesian moves of length 1; shape (modes, atoms, 3)."""
        (matrix,) = self._phonopy.run_qpoints(
            [[0, 0, 0]], with_dynamical_matrices=True
        ).dynamical_matrices
        moves = (
            np.linalg.eigh(matrix.real)[1].T / np.repeat(self._phonopy.primitive.masses, 3) ** 0.5
        )
        return (moves / np.linalg.norm(moves, axis=1, keepdims=True)).reshape(len(moves), -1, 3)

    def is_held(self, qpoints: Array) -> Mask:
        """Whether the supercell holds each, so that nothing is interpolated."""
        waves = qpoints * self._counts
        return np.all(abs(waves - waves.round()) < 1e-3, axis=1)

    def follow(self, path: BandPath) -> Array:
        """Give the frequencies along a path. At Γ they are the limits along its lines."""
        qpoints, steps = path.kpoints.copy(), np.diff(path.distances, append=path.distances[-1])
        for n in np.flatnonzero(~qpoints.any(axis=1)):
            qpoints[n] = 0.01 * qpoints[n + 1 if steps[n] else n - 1]
        return self.find_frequencies(qpoints)

    def sample(self) -> Array:
        """Give some wave vectors that are spread over the zone, and have no symmetry."""
        return np.random.default_rng(0).uniform(-0.5, 0.5, (60, 3)) * self._unit.is_periodic

    def estimate_interpolation(self, qpoints: Array) -> Array:
        """Give about each frequency's error, from how it changes if distant pairs count less.

        Each loses its squared distance over the supercell's. In silicon's 1³ to 3³, that gives 1.0
        to 1.6 times the root mean square of the errors.
        """
        phonopy, whole = self._phonopy, self._phonopy.force_constants.copy()
        before, short = self.find_frequencies(qpoints), whole
        if phonopy.nac_params:
            phonopy.dynamical_matrix.make_Gonze_nac_dataset()
            short = phonopy.dynamical_matrix.short_range_force_constants
        distances = np.array(
            [self.lattice.measure_distances(self.positions - x) for x in self.positions]
        )
        outer = short * np.minimum(distances / self.lattice.lengths.min(), 1)[:, :, None, None] ** 2
        outer[np.diag_indices(len(outer))] -= outer.sum(axis=1)
        phonopy.force_constants = whole - outer
        after = self.find_frequencies(qpoints)
        phonopy.force_constants = whole
        return abs(after - before) * ~self.is_held(qpoints)[:, None]

    def sum_over_zone(self) -> tuple[dict[str, Any], dict[str, Any], Array, Array]:
        """Give the density of states, the thermal properties of a cell, and the mesh's modes."""
        phonopy, lattice = self._phonopy, self._unit
        counts = np.ceil(_MESH_LENGTHS[lattice.rank] / self._thicknesses).astype(int)
        mesh = phonopy.run_mesh(np.where(lattice.is_periodic, counts, 1), is_gamma_center=True)
        pitch = np.ptp(mesh.frequencies) / _DOS_POINTS
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            dos = phonopy.run_total_dos(None if lattice.rank == 3 else 2 * pitch, freq_pitch=pitch)
        thermal = phonopy.run_thermal_properties(cutoff_frequency=_SOFTEST)
        states = {
            "frequencies": dos.frequency_points * _WAVENUMBER_PER_THZ,
            "states": dos.dos / _WAVENUMBER_PER_THZ,
        }
        properties = {
            "temperatures": thermal.temperatures,
            "free_energy": thermal.free_energy / KJ_MOL_PER_HARTREE,
            "entropy": thermal.entropy / (1000 * KJ_MOL_PER_HARTREE),
            "heat_capacity": thermal.heat_capacity / (1000 * KJ_MOL_PER_HARTREE),
        }
        return states, properties, mesh.qpoints, mesh.frequencies * _WAVENUMBER_PER_THZ

    def save(self, path: Path) -> None:
        """Write what ``phonopy.load`` reads."""
        self._phonopy.save(path, {"force_constants": True})
