"""What surrounds the atoms, before anything is discretised."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import on_root
from fem_ks.core.units import EV_PER_HARTREE
from fem_ks.crystal.lattice import Lattice
from fem_ks.electrostatics.own_regions import OwnRegions
from fem_ks.electrostatics.point_charges import (
    PointCharges,
    create_point_charges,
    read_point_charges,
)
from fem_ks.electrostatics.solvents import Solvent, find_solvent
from fem_ks.mesh.device.model import DeviceModel, read_model
from fem_ks.options.settings import Settings
from fem_ks.options.surroundings import SIDES, read_pairs

logger = logging.getLogger(__name__)

_HIGHEST_HELD = 12.0  # V; twice any metal's work function


@dataclass(frozen=True, eq=False)
class Surroundings:
    """By default, empty space.

    Attributes:
        kappa: The inverse Debye length of an electrolyte in the solvent, in bohr⁻¹.
        voltages: Each conductor's electric potential, in Ha/e; they are numbered in this order.
        gates: The heights of the planes below and above a slab, along its normal.
        device: A gmsh model, with its conductors and dielectrics chosen.
        regions: Those on the user's own mesh.
        fermi_level: At which a slab is held, by giving it electrons or taking them away.
    """

    solvent: Solvent | None = None
    kappa: float = 0.0
    voltages: Mapping[str, float] = field(default_factory=dict)
    gates: tuple[float, float] = (-np.inf, np.inf)
    device: DeviceModel | None = None
    regions: OwnRegions | None = None
    charges: PointCharges | None = None
    fermi_level: float | None = None

    def __bool__(self) -> bool:
        return self.polarises or self.charges is not None

    @property
    def has_gates(self) -> bool:
        return bool(np.isfinite(self.gates).any())

    @property
    def has_solids(self) -> bool:
        """Whether there are conductors or dielectrics of any shape."""
        return bool(self.device or self.regions)

    @property
    def polarises(self) -> bool:
        """Whether Poisson's equation is another than the vacuum's."""
        return bool(self.solvent) or self.has_solids or self.has_gates

    @property
    def is_anchored(self) -> bool:
        """Whether the energy depends on the atoms' place and bearing."""
        return self.has_solids or self.has_gates or self.charges is not None


def create_surroundings(settings: Settings, lattice: Lattice, positions: Array) -> Surroundings:
    """Give those that need no file. The options must go together; see `refuse_unbuilt`."""
    solvent = find_solvent(settings.solvent) if settings.solvent else None
    voltages, distances = read_pairs(settings.conductor), read_pairs(settings.gate)
    if (held := settings.electrode_potential) is not None:
        _check_held(held * EV_PER_HARTREE, bool(settings.electrolyte))
    surroundings = Surroundings(
        solvent,
        solvent.find_kappa(settings.electrolyte) if solvent else 0.0,
        voltages,
        fermi_level=None if held is None else -held,
    )
    if not distances:
        return surroundings
    for name in voltages.keys() - distances.keys():
        raise InputError(
            f"--conductor {name}: there is no such gate, only {' and '.join(distances)}"
        )
    heights = positions @ lattice.vectors[~lattice.is_periodic][0]
    below, above = (distances.get(side, np.inf) for side in SIDES)
    gates = (float(heights.min() - below), float(heights.max() + above))
    return replace(surroundings, voltages=dict.fromkeys(distances, 0.0) | voltages, gates=gates)


def _check_held(volts: float, has_electrolyte: bool) -> None:
    """A forgotten unit or another scale would charge a slab by whole electrons for each atom."""
    given = f"--electrode-potential is {volts:.4g} V"
    if abs(volts) > _HIGHEST_HELD:
        raise InputError(
            f"{given}, and a slab takes up to {_HIGHEST_HELD:g}; volts are written as 4.44V, and a "
            "large voltage belongs on the gate"
        )
    if has_electrolyte and volts <= 0:
        raise InputError(
            f"{given}, at which electrons would leave for the electrolyte; the scale is the "
            "absolute one, so add 4.44 V to a potential against the hydrogen electrode"
        )


def add_parts(
    comm: MPI.Comm, surroundings: Surroundings, settings: Settings, regions: OwnRegions | None
) -> Surroundings:
    """Add those from the files that the settings name, and from DOLFINx's objects. Collective."""
    if regions:
        voltages = regions.name_conductors(surroundings.voltages)
        surroundings = replace(surroundings, regions=regions, voltages=voltages)
    if path := settings.geometry:
        parts = [*surroundings.voltages], read_pairs(settings.dielectric)
        surroundings = replace(
            surroundings, device=on_root(comm, lambda: read_model(Path(path), *parts))
        )
    if isinstance(rows := settings.point_charges, str):
        charges = on_root(comm, lambda: read_point_charges(Path(rows)))
        q = charges.values  # which shows columns that are in another order
        logger.info(
            "%d point charges, from %g to %g e; %.3f in all", len(q), min(q), max(q), sum(q)
        )
        return replace(surroundings, charges=charges)
    return replace(surroundings, charges=create_point_charges(rows)) if rows else surroundings
