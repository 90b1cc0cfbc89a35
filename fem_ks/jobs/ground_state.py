"""The result of a Kohn-Sham calculation."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import on_root
from fem_ks.fem.space.unknowns import Unknowns
from fem_ks.io.results import prepare_output
from fem_ks.kohn_sham.operators.periodic import PeriodicSystem
from fem_ks.kohn_sham.solver import Solution
from fem_ks.options.settings import Settings
from fem_ks.properties.fields import Fields, augment_fields, list_at_gamma
from fem_ks.properties.observables import count_reported
from fem_ks.properties.periodic_fields import PeriodicFields
from fem_ks.terms.hartree import Hartree

_ARRAY_KEYS = ("dipole", "atomic_moments", "forces", "positions", "point_charge_forces")
_VIBRATION_KEYS = ("frequencies", "ir_intensities", "normal_modes", "raman_activities", "qpoints")
_RESPONSE_KEYS = ("polarizability", "dielectric_tensor", "born_charges")
_PERIODIC_KEYS = ("cell", "kpoints", "kpoint_weights", "stress", "work_functions")


@dataclass(frozen=True, eq=False)
class GroundState:
    """A result. The attributes are keys of ``result.json``, and are the same on every rank.

    All are in Hartree atomic units, except ``positions`` and ``cell``, in Å; docs/scf.md explains
    each. The methods are collective. With a cell, ``eigenvalues`` and ``occupations`` are indexed
    [spin][k][band]; densities are those of the whole zone, and orbitals are those at Γ.

    Attributes:
        record: The whole of ``result.json``.
        fermi_level: None only in a stored result that lacks it.
        s_squared: None if the spins are paired.
        cell, pbc, kpoints, kpoint_weights: None for a molecule.
        stress: None unless it was computed.
        work_functions: A slab's, on its lower and its upper side; otherwise None.
        charges: ``hirshfeld`` and ``mbis``, if they were asked for.
        relaxation: None unless the geometry was relaxed.
        frequencies, ir_intensities, normal_modes, thermochemistry: None unless the vibrations were
            computed; docs/vibrations.md has their units. Of phonons, ``frequencies`` has a row for
            each of ``qpoints``.
        polarizability, dielectric_tensor, born_charges, excitations, raman_activities: None unless
            they were computed.
        solvation_energy, conductors, point_charge_forces, charge: None without a solvent,
            conductors, point charges or a held potential; see docs/surroundings.md.
    """

    converged: bool
    iterations: int
    total_energy: float
    free_energy: float
    energies: dict[str, float]
    error_estimate: float | None
    eigenvalues: list[Array]
    occupations: list[Array]
    smearing: str
    gap: float | None
    dipole: Array
    magnetic_moment: float
    atomic_moments: Array
    forces: Array | None
    symbols: list[str]
    positions: Array
    n_dofs: int
    timings: dict[str, float]
    warnings: list[str]
    record: dict[str, Any] = field(repr=False)
    _fields: Fields = field(repr=False)
    fermi_level: float | None = None
    _matrices: Sequence[tuple[PETSc.Mat, PETSc.Mat]] = field(default=(), repr=False)
    s_squared: float | None = None
    cell: Array | None = None
    pbc: list[bool] | None = None
    kpoints: Array | None = None
    kpoint_weights: Array | None = None
    stress: Array | None = None
    work_functions: Array | None = None
    charges: dict[str, Array] | None = None
    relaxation: dict[str, Any] | None = None
    frequencies: Array | None = None
    ir_intensities: Array | None = None
    normal_modes: Array | None = None
    thermochemistry: dict[str, Any] | None = None
    raman_activities: Array | None = None
    qpoints: Array | None = None
    polarizability: Array | None = None
    dielectric_tensor: Array | None = None
    born_charges: Array | None = None
    excitations: list[dict[str, Any]] | None = None
    solvation_energy: float | None = None
    conductors: dict[str, dict[str, float]] | None = None
    point_charge_forces: Array | None = None
    charge: float | None = None

    @property
    def space(self) -> dolfinx.fem.FunctionSpace:
        """The orbitals' Lagrange space, on the mesh where the atoms now are."""
        self._fields.discretisation.quadrature.update_mesh()
        return self._fields.discretisation.space.V

    @property
    def free_dofs(self) -> Indices:
        """The dof of ``space`` for each of this rank's first rows of H and M.

        The last rank has further rows, for the functions that enrich the space around atoms.
        """
        return self._find_unknowns().free_dofs

    def hamiltonian(self, spin: int = 0) -> PETSc.Mat:
        """Give the ``fenics`` engine's last H. With projectors it is of PETSc's type ``lrc``."""
        return self._find_matrices(spin)[0]

    def overlap(self) -> PETSc.Mat:
        """Likewise M."""
        return self._find_matrices(0)[1]

    def eigenvector(self, index: int, spin: int = 0) -> PETSc.Vec:
        """Give the q of H q = ε M q, for ``eigenvalues[spin][index]``."""
        self._fields.name_orbital(index, spin)
        return self._find_unknowns().create_vectors(self._fields.blocks[spin][:, [index]])[0]

    def density(self, degree: int | None = None) -> dolfinx.fem.Function:
        """Interpolate the density into Lagrange elements, by default two degrees higher.

        A periodic mesh is a jagged block with the volume of one cell. If the ranks have shared out
        k-points, each pool of them has a whole copy, so sum over the mesh's own ``comm``.
        """
        return self._fields.interpolate("density", degree)

    def potential(self, degree: int | None = None) -> dolfinx.fem.Function:
        """Likewise an electron's electrostatic energy: the local ionic and Hartree potentials."""
        return self._fields.interpolate("potential", degree)

    def orbital(self, index: int, spin: int = 0, degree: int | None = None) -> dolfinx.fem.Function:
        """Likewise the orbital of ``eigenvalues[spin][index]``; with a cell, of that band at Γ."""
        return self._fields.interpolate(self._fields.name_orbital(index, spin), degree)

    def interpolate(self, name: str, degree: int | None = None) -> dolfinx.fem.Function:
        """Likewise any one field of the ParaView file, such as ``transition_density_001``."""
        return self._fields.interpolate(self._expand_name(name)[0], degree)

    def planar_average(self, name: str, axis: int | None = None) -> tuple[Array, Array]:
        """Average a field over planes, across a slab or along an axis of a crystal.

        Args:
            name: Such as ``potential``, ``density`` or ``spin_density``; see `write_cubes`.
            axis: 0, 1 or 2, for a crystal. The planes are those of the other two cell vectors.

        Returns:
            The planes' heights above the origin, in bohr, and the means.
        """
        if not isinstance(self._fields, PeriodicFields):
            raise InputError("a planar average needs a slab or a crystal, and this is a molecule")
        if name == "orbitals":
            raise InputError("a planar average is of one field; name one orbital")
        return self._fields.average_planes(self._expand_name(name)[0], axis)

    def write_paraview(self, folder: str | Path) -> Path:
        """Write ``fields.vtm`` into a folder, and give its path."""
        from fem_ks.io.field_files import write_fields

        on_root(self._fields.discretisation.pools.world, lambda: prepare_output(folder))
        on_atoms = {f"{kind}_charge": each for kind, each in (self.charges or {}).items()}
        if len(self.eigenvalues) == 2:
            on_atoms["magnetic_moment"] = self.atomic_moments
        return write_fields(Path(folder), self._fields, on_atoms)

    def write_cubes(self, folder: str | Path, *names: str) -> None:
        """Write ``NAME.cube`` into a folder for each of some fields; by default the density.

        A name is one of the ParaView file's, or ``homo``, ``lumo``, or ``orbitals`` for them all.
        With a cell, ``homo`` and ``lumo`` are the highest occupied and lowest empty state at Γ.
        """
        from fem_ks.io.field_files import write_cubes

        if not self.symbols:
            raise InputError("a cube file's grid is laid around atoms, and there are none")
        chosen = [each for name in names or ["density"] for each in self._expand_name(name)]
        on_root(self._fields.discretisation.pools.world, lambda: prepare_output(folder))
        write_cubes(Path(folder), self._fields, list(dict.fromkeys(chosen)))

    def _find_unknowns(self) -> Unknowns:
        self._find_matrices(0)
        return self._fields.discretisation.unknowns

    def _find_matrices(self, spin: int) -> tuple[PETSc.Mat, PETSc.Mat]:
        if not self._matrices:
            raise InputError(
                'only a run of engine="fenics" has assembled matrices, in a cell with kpoints='
                "(1, 1, 1); to get them for a stored run, restart it with that engine"
            )
        if spin not in range(len(self._matrices)):
            raise InputError(f"there is no spin {spin}; the result has {len(self._matrices)}")
        return self._matrices[spin]

    def _expand_name(self, name: str) -> list[str]:
        known = self._fields.names
        orbitals = [each for each in known if each.startswith("orbital")]
        levels = np.concatenate([each[0] if self.pbc else each for each in self.eigenvalues])
        occupied = np.concatenate(self._fields.occupations) > 0.01
        if name == "homo":
            return [orbitals[np.argmax(np.where(occupied, levels, -np.inf))]]
        if name == "lumo" and not occupied.all():
            return [orbitals[np.argmin(np.where(occupied, np.inf, levels))]]
        if name == "orbitals" or name in known:
            return orbitals if name == "orbitals" else [name]
        raise InputError(f"this result has no field {name!r}; it has {', '.join(known)}")


def create_ground_state(
    record: dict[str, Any], sampled: Fields, matrices: Sequence[tuple[PETSc.Mat, PETSc.Mat]] = ()
) -> GroundState:
    """Give the result that a record describes."""
    values = {each.name: record.get(each.name) for each in fields(GroundState)}
    keys = (*_ARRAY_KEYS, *_VIBRATION_KEYS, *_RESPONSE_KEYS, *_PERIODIC_KEYS)
    values |= {key: np.array(record[key], float) for key in keys if record.get(key) is not None}
    if charges := record.get("charges"):
        values["charges"] = {kind: np.array(each) for kind, each in charges.items()}
    values |= {key: [np.array(x) for x in record[key]] for key in ("eigenvalues", "occupations")}
    arguments: dict[str, Any] = values | {
        "record": record,
        "_fields": sampled,
        "_matrices": matrices,
    }
    return GroundState(**arguments)


def extract_fields(solution: Solution, settings: Settings) -> Fields:
    """Give the reported orbitals as fields, which hold on to little of the solution's memory."""
    state = solution.state
    pairs = [*zip(list_at_gamma(state.orbitals), count_reported(solution, settings), strict=False)]
    parts = (
        solution.system.discretisation,
        solution.model,
        solution.system.pools.agree([each.vectors[:, :n] for each, n in pairs]),
        [each.per_band[:n] for each, n in pairs],
        (hartree := state.hamiltonian.find_term(Hartree)).stripped.nodal,
    )
    if isinstance(solution.system, PeriodicSystem):
        return PeriodicFields(*parts, solution.system.sample_bonding(state.orbitals))
    whole = hartree.potential.nodal if solution.system.discretisation.device else None
    return augment_fields(Fields(*parts, whole=whole))
