"""The electrostatics of atoms among dielectrics, an electrolyte and conductors.

An electron's potential energy is φ = N + V, where N is that of the neutral atoms in empty space.
V maximises

    ∫ (ρ − ρ⁰) V − (1/8π) ∫ |∇V|² − (1/8π) ∫ (ε − 1) |∇φ|² + k φ²,

with φ held on the conductors. That maximum, less the one with no atoms, takes the Hartree energy's
place. It is a free energy, which includes the work of the batteries.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import sum_over_ranks
from fem_ks.electrostatics.base import Electrostatics, FormSolver, Potential, Stripped
from fem_ks.electrostatics.cavity import Cavity, fill_medium
from fem_ks.electrostatics.far_field import FarField
from fem_ks.electrostatics.field_mesh import FieldMesh
from fem_ks.electrostatics.medium import PERMITTIVITY, VACUUM, Medium
from fem_ks.electrostatics.multipoles import L_MAX
from fem_ks.electrostatics.surroundings import Surroundings
from fem_ks.fem.enriched.sensitivity import Sensitivity
from fem_ks.fem.space.lagrange import LagrangeSpace, interpolate_cells
from fem_ks.fem.space.quadrature import Quadrature
from fem_ks.fem.space.radial_table import RadialTable
from fem_ks.linalg.inverse.preconditioners import solve_roughly

type SolverKind = Callable[[LagrangeSpace, Quadrature, Array, int, Medium], FormSolver]

_FIRST_REDUCTION = 0.01  # with no guess, most of the error is in undoing N, which is soon done
_EMPTY_REDUCTION = 1e-4  # twice; the applied field may hold far more energy than the atoms do
_BARE_REDUCTION, _POLISHING_STEPS = 1e-3, 25
_SLACK = 3  # on a reduction, whose last part would go to the slowest modes alone
_L_MAX_OF_SOLIDS = 6  # they may reach as far as the boundary


@dataclass(frozen=True, eq=False)
class Solute:
    """Each atom's position, its N, and with a solvent the logarithm of its sphere; their charge."""

    positions: Array
    potentials: Sequence[RadialTable]
    spheres: Sequence[RadialTable]
    charge: float


@dataclass(frozen=True, eq=False)
class Empty:
    """The surroundings at their voltages, with no atoms; for one unit of a slab's area."""

    medium: Medium
    unknowns: Array
    energy: float
    charges: Array


class Immersed(Electrostatics):
    """Its space is the orbitals'. A `Potential` has the nodal values of the field's own.

    Args:
        floor: An error of the energy that needs no more than a step or two of the solver. The
            slowest modes lie at the cavity's edge, and the electrons hardly feel them.
        earlier: The same before the atoms moved, whose solvers are then reused.

    Attributes:
        vacuum: The solver for empty space, in the orbitals' own.
        empty: None if all conductors are grounded.
    """

    def __init__(
        self,
        space: LagrangeSpace,
        quadrature: Quadrature,
        mesh: FieldMesh,
        surroundings: Surroundings,
        solute: Solute,
        centre: Array,
        kind: SolverKind,
        floor: float,
        earlier: "Immersed | None" = None,
    ) -> None:
        super().__init__(space, quadrature)
        self.mesh, self.surroundings, self.solute = mesh, surroundings, solute
        self._centre, self._kind, self._floor, self._inner = centre, kind, floor, mesh.inner
        self._cavity = Cavity(mesh, surroundings.solvent, solute.spheres, solute.positions)
        medium = fill_medium(mesh, surroundings, self._cavity.share)
        self.solver: FormSolver = (
            earlier.solver.moved_to(mesh.quadrature, medium, centre)
            if earlier
            else self._create_solver(medium)
        )
        self.vacuum: FormSolver = (
            earlier.vacuum.moved_to(quadrature, VACUUM, centre)
            if earlier
            else kind(space, quadrature, centre, L_MAX, VACUUM)
        )
        self._far, self._labels = FarField(self.solver, surroundings), medium.label_rows(mesh.space)
        self.empty: Empty | None = earlier.empty if earlier else self._solve_empty()
        self._held = self._hold(solute)
        self._source, self._constant = self.load_atoms(self._inner)
        self._constant += self._cavity.energy - self._far.measure_energy(0.0) - self._empty_energy

    def solve(
        self, charge: Array, reduction: float = 1e-6, guess: Potential | None = None
    ) -> Potential:
        # A far gate would magnify the quadrature's error in a slab's charge.
        stray = self._far.share(self.quadrature.integrate(charge) + self.solute.charge)
        size, ranks = self.mesh.space.size, self.space.comm.size
        load = np.r_[self._load(charge), (self._far.load - stray) / ranks]
        if guess:
            start, reduction = np.r_[guess.nodal, guess.series], _SLACK * reduction
        else:
            start = self.empty.unknowns.copy() if self.empty else np.zeros_like(load)
            reduction = min(reduction, _FIRST_REDUCTION)
        start[:size][self._labels >= 0] = self._held
        unknowns, energy = self.solver.minimise(load, start, reduction, self._floor)
        nodal, series = np.split(unknowns, [size])
        values = self._inner.evaluate(self.quadrature, nodal)
        outside = self._far.measure_energy(series)
        return Potential(energy + stray @ series + self._constant, values, nodal, series, outside)

    def respond(self, change: Array, reduction: float) -> Array:
        load = np.r_[self._inner.load(self.quadrature, change[None]), 0 * self._far.levels]
        unknowns, _ = self.solver.minimise(load, np.zeros_like(load), reduction)
        return self._inner.evaluate(self.quadrature, unknowns)

    def with_charge(self, charge: float) -> "Immersed":
        """Give the same for a slab that has another."""
        other = copy(self)
        other.solute = replace(self.solute, charge=charge)
        return other

    def for_light(self) -> Electrostatics:
        """A solvent's molecules cannot turn so fast, nor its ions move."""
        if not (solvent := self.surroundings.solvent):
            return self
        quick = replace(solvent, static=solvent.optical)
        return self.within(replace(self.surroundings, solvent=quick, kappa=0.0, voltages={}))

    def within(self, surroundings: Surroundings) -> Electrostatics:
        """Give the same with another solvent, or with none."""
        if not surroundings.polarises:
            return self.vacuum
        parts = self.mesh, surroundings, self.solute, self._centre, self._kind, self._floor
        return Immersed(self.space, self.quadrature, *parts)

    def strip(self, charge: Array, V: Potential) -> Stripped:
        """The field's higher degree gains a little in empty space too, which is no reaction."""
        bare, finer = self.vacuum.solve(charge, _BARE_REDUCTION), self.mesh.space
        if self.mesh.is_larger:
            finer = LagrangeSpace(self.quadrature, finer.degree)
        matrices, residual = self.vacuum.load_residual(charge, bare, finer)
        correction = solve_roughly(finer, matrices, residual, finer.boundary, _POLISHING_STEPS)
        gain = float(sum_over_ranks(finer.comm, np.vdot(correction, residual))) / 2
        cavity, whole = self._cavity.energy, self.space.interpolate(self._inner, V.nodal)
        reaction = whole - bare.nodal - self.space.interpolate(finer, correction[:, 0])
        energies = {"hartree": gain, "surroundings": V.energy - bare.energy - gain - cavity}
        energies |= {"cavity": cavity} if cavity else {}
        edge = self.space.comm.allreduce(whole[self.space.boundary].min(initial=np.inf), MPI.MIN)
        return Stripped(bare, energies, np.c_[whole, reaction], edge)

    def interact(self, charges: Array) -> Array:
        """As in the dielectric that each part of a charge is in: this only guides a search."""
        least = self.sample_permittivity().min(axis=1, initial=np.inf)
        return self.vacuum.interact(charges / np.sqrt(least).repeat(np.diff(self.quadrature.start)))

    def sample_permittivity(self) -> Array:
        """Give ε at the mesh's ``points``; shape (inner cells, points)."""
        medium, mesh = self.solver.medium, self.mesh
        values = np.asarray(medium.permittivity)[mesh.hosts, None].repeat(len(mesh.rule.weights), 1)
        if variation := medium.variation:
            places = np.empty(len(mesh.space.dofs), int)
            places[mesh.hosts] = np.arange(len(mesh.hosts))
            values[places[variation.cells]] *= variation.values
        return values

    def load_atoms(self, space: LagrangeSpace) -> tuple[Array, float]:
        """Give the load from the neutral atoms on a view of the inner cells, and their energy."""
        N, points = self._superpose_atoms(), self.mesh.points
        flux = self._polarise(N)
        return space.load(points, flux), points.integrate(np.einsum("kp,kp->p", flux, N)) / 2

    def measure_charges(self, charge: Array, V: Potential) -> dict[str, tuple[float, float]]:
        """Give each conductor's charge, in e, and the part of it that the atoms have induced."""
        charges = self._add_up_charges(self.solver, self._load(charge), np.r_[V.nodal, V.series])
        measure = self.quadrature.lattice.measure
        induced = charges - (self.empty.charges * measure if self.empty else 0)
        pairs = zip(charges.tolist(), induced.tolist(), strict=True)
        return dict(zip(self.surroundings.voltages, pairs, strict=True))

    def add_sensitivity(self, charge: Array, V: Potential, sensitivity: Sensitivity) -> None:
        lattice, mesh, comm = self.quadrature.lattice, self.mesh, self.space.comm
        # Beyond a slab's or a wire's mesh, and with no atoms, the energy goes with the cell.
        outside = V.exterior_energy + self._empty_energy
        sensitivity.strain -= outside / comm.size * (np.eye(3) - lattice.across)
        sensitivity.add_energy_density(charge * V.values)
        sensitivity.add_stiffness(self._inner, V.nodal, -PERMITTIVITY / 2)

        on_points = sensitivity.at(mesh.points)
        own = interpolate_cells(mesh.points, mesh.space.degree, V.nodal[self._inner.dofs])
        whole = own + self._superpose_atoms()
        flux = self._polarise(whole)
        on_points.add_energy_density(np.einsum("kp,kp->p", flux, whole) / 2)
        on_points.add_gradient(flux[1:], own[1:])
        for atom, table in enumerate(self.solute.potentials):
            on_points.add_spherical(table, atom, flux)
        if solvent := self.surroundings.solvent:
            by_share = (solvent.static - 1) * np.einsum("kp,kp->p", whole[1:], whole[1:])
            by_share += solvent.static * (self.surroundings.kappa * whole[0]) ** 2
            self._cavity.add_sensitivity(-PERMITTIVITY / 2 * by_share, on_points)
        if self.surroundings.has_solids:
            self._pull_on_conductors(charge, V, sensitivity)

    @property
    def _empty_energy(self) -> float:
        return self.empty.energy * self.quadrature.lattice.measure if self.empty else 0.0

    def _load(self, charge: Array) -> Array:
        return self._source + self._inner.load(self.quadrature, charge[None])

    def _create_solver(self, medium: Medium) -> FormSolver:
        l_max = _L_MAX_OF_SOLIDS if self.surroundings.regions else L_MAX
        return self._kind(self.mesh.space, self.mesh.quadrature, self._centre, l_max, medium)

    def _solve_empty(self) -> Empty | None:
        surroundings, mesh, solver = self.surroundings, self.mesh, self.solver
        if not any(surroundings.voltages.values()):
            return None
        if surroundings.solvent:
            solver = self._create_solver(fill_medium(mesh, surroundings, np.ones(mesh.points.size)))
        measure, none = self.quadrature.lattice.measure, np.zeros(mesh.space.size)
        load = np.r_[none, self._far.load / self.space.comm.size]
        start = np.r_[-mesh.applied, 0 * self._far.levels]
        unknowns, _ = solver.minimise(load, start, _EMPTY_REDUCTION)
        unknowns, energy = solver.minimise(load, unknowns, _EMPTY_REDUCTION)
        energy -= self._far.measure_energy(0.0)
        charges = self._add_up_charges(solver, none, unknowns)
        return Empty(solver.medium, unknowns, energy / measure, charges / measure)

    def _superpose_atoms(self) -> Array:
        return self.mesh.points.superpose(
            zip(self.solute.potentials, self.solute.positions, strict=True), 4
        )

    def _polarise(self, field: Array) -> Array:
        """The derivative of the last integral by φ and ∇φ, for those at the points."""
        flux = field * (1 - self.sample_permittivity().ravel())
        screening = self.solver.medium.screening
        flux[0] = 0 if screening is None else -screening * field[0]
        flux *= PERMITTIVITY
        return flux

    def _hold(self, solute: Solute) -> Array:
        """V on the conductors' rows."""
        held = -self.mesh.applied[self._labels >= 0]
        if self.surroundings.has_solids:
            x = self.mesh.space.locate_nodes(self.mesh.quadrature)[:, self._labels >= 0]
            for table, position in zip(solute.potentials, solute.positions, strict=True):
                held -= table.evaluate(position, x)[0]
        return held

    def _pull_on_conductors(self, charge: Array, V: Potential, sensitivity: Sensitivity) -> None:
        """Their charges in the neutral atoms' fields."""
        residual = self._load(charge) - self.solver.multiply(V.nodal[:, None])[:, 0]
        charges = residual[self._labels >= 0]
        x = self.mesh.space.locate_nodes(self.mesh.quadrature)[:, self._labels >= 0]
        for atom, table in enumerate(self.solute.potentials):
            gradients = table.evaluate_fields(self.solute.positions[atom], x, 4)[1:, 0]
            sensitivity.atoms[atom] += gradients @ charges

    def _add_up_charges(self, solver: FormSolver, load: Array, unknowns: Array) -> Array:
        nodal, series = np.split(unknowns, [len(load)])
        if self.surroundings.has_gates:
            return self._far.measure_charges(series)
        residual = load - solver.multiply(nodal[:, None])[:, 0]
        by_label = np.bincount(self._labels + 1, residual, len(self.surroundings.voltages) + 1)
        return sum_over_ranks(self.space.comm, by_label[1:])
