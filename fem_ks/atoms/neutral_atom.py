"""An ion with a spherical cloud of electrons that screens it completely beyond a few bohr.

With ρ⁰ the sum of these clouds, the whole electrostatic energy is

    ∫ ρ Σ (V_ion + V_H[ρ⁰_a])  +  ½ (ρ − ρ⁰ | ρ − ρ⁰)  +  Σ_ab Z_a Z_b / R_ab − ½ (ρ⁰ | ρ⁰).

The first part is short-ranged, the second is small and smooth, and the third is a sum over pairs.
"""

from functools import cached_property, partial

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.fem.space.radial_table import USUAL, RadialTable, Spacing
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.free_atom.atom import FreeAtom
from fem_ks.radial.basis import RadialBasis, grade_edges
from fem_ks.radial.spline import Spline

# The cloud ends where this many of the atom's electrons lie outside. That is no approximation:
# what is cut off here is part of ρ − ρ⁰.
_ELECTRONS_OUTSIDE = 1e-3
_SHORTEST_REACH = 5.5  # bohr; pseudopotentials are Coulombic well before this
_PER_PROTON = 64  # intervals beyond carbon; with 800 in all, xenon's energy errs by 4e-4 Ha
# The fewest with a core. With 800, the splines' ripples put water's bend 17 cm⁻¹ off.
_CORE_INTERVALS = 3200
_STEEP_INTERVALS = 1600  # the fewest with ZORA, whose knots crowd toward the nucleus
_CORE = 0.02  # bohr, over Z; a quarter of the way to the nearest Lagrange node
# A table's noise in V + Z/r far out reaches many atoms of a solid: 1e-3 Ha in PseudoDojo's copper.
# So there it ends about 6 bohr, as that table's psp8 files do, if it is no more than noise (in Ha).
_TAIL, _TAIL_NOISE = (5.5, 6.5), 1e-4
# Ultrasoft tables have a faint, smooth tail, which pw.x takes to 10 bohr: 2e-4 Ha in GBRV's nickel.
_WHOLE_TAIL = 10.5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)  # on each panel of a pair's integral


def fade(r: Array, start: float, stop: float) -> Array:
    """Fall from 1 at ``start`` to 0 at ``stop``, with three continuous derivatives."""
    t = np.clip((r - start) / (stop - start), 0, 1)
    return 1 - t**4 * (35 - 84 * t + 70 * t**2 - 20 * t**3)


class NeutralAtom:
    """The cloud and its potentials, as spherical tables.

    Args:
        pseudo: None for a bare nucleus.
        is_periodic: Whether the atom is one of a lattice.
        room: How far the cloud may reach, in bohr.

    Attributes:
        density: ρ⁰.
        potential: V_ion + V_H[ρ⁰].
        self_energy: ½ (ρ⁰|ρ⁰).
        shortfall: ∫ (Z/r − V_H[ρ⁰]) over all space.
        spacing: What a table needs to follow the innermost shell.
        table_error: Of a bare nucleus's energy with its electrons, from tabulating the potential.
    """

    def __init__(
        self,
        atom: FreeAtom,
        charge: float,
        pseudo: Pseudopotential | None,
        is_periodic: bool = False,
        room: float = np.inf,
    ) -> None:
        self.spacing = USUAL if pseudo else _choose_spacing(charge, bool(atom.ion.zora))
        outside = charge - atom.basis.accumulate(atom.scf.density[0])
        free = max(float(atom.basis.r[np.argmax(outside < _ELECTRONS_OUTSIDE)]), _SHORTEST_REACH)
        reach = min(free, room)
        grid = RadialBasis(grade_edges(atom.basis.edges[1], reach, 1.4, reach / 12), 8)
        r, area = grid.r, 4 * np.pi * grid.r**2
        rho = atom.density(r) * fade(r, 0.6 * reach, reach)
        # The missing charge goes back in a broad shape; scaling ρ would put it near the nucleus.
        bump = (1 - (r / reach) ** 2) ** 4
        rho += bump * (charge - grid.weights @ (area * rho)) / (grid.weights @ (area * bump))
        inward = grid.weights @ (area * rho / r) - grid.accumulate(area * rho / r)
        hartree = grid.accumulate(area * rho) / r + inward
        unscreened = r * hartree - charge

        def tabulate(values: Array) -> RadialTable:
            return RadialTable.spherical(
                partial(grid.interpolate, values), reach, spacing=self.spacing
            )

        keeps_tail = bool(pseudo and pseudo.augmentation)
        end = max(free, _WHOLE_TAIL) if keeps_tail else free

        def potential(r: Array) -> Array:
            ionic = -charge / r
            screening = np.where(r > reach, -ionic, grid.interpolate(hartree, r))
            if pseudo:
                rest = np.where(r < pseudo.r[-1], Spline(pseudo.r, pseudo.local)(r) - ionic, 0)
                is_noise = is_periodic and abs(rest[r > _TAIL[0]]).max(initial=0) < _TAIL_NOISE
                ionic += rest * (fade(r, *_TAIL) if is_noise and not keeps_tail else 1)
            return (ionic + screening) * fade(r, 0.9 * end, end)

        self.charge, self.reach = charge, reach
        self.self_energy = float(grid.weights @ (area * rho * hartree)) / 2
        self.shortfall = 2 * np.pi / 3 * float(grid.weights @ (area * rho * r**2))
        self.density = tabulate(rho)
        self.potential = RadialTable.spherical(potential, end, singular=True, spacing=self.spacing)
        self.table_error = 0.0 if pseudo else self.potential.measure_error(potential, atom.density)
        self._primitive = tabulate(grid.accumulate(unscreened) - grid.weights @ unscreened)
        self._unscreened = tabulate(unscreened)

    @cached_property
    def coulomb(self) -> RadialTable:
        """V_H[ρ⁰] − Z/r, which is what other charges feel of it."""
        return RadialTable.spherical(
            lambda r: _evaluate(self._unscreened, r) / r, self.reach, singular=True
        )

    def interact(self, other: "NeutralAtom", distances: Array) -> Array:
        """Give Z Z′/R − (ρ⁰|ρ⁰′) at distances R of shape (n,).

        With u = r V_H − Z and U its primitive, the mean of u′(s)/s over a sphere of radius r about
        this atom is [U′(R + r) − U′(|R − r|)] / 2rR.
        """
        R = distances[:, None]
        # Panels shrink toward both nuclei, where the integrand is sharp.
        steps = np.r_[0, 3.0 ** np.arange(-5, 0), 2 / 3, 1]
        edges = np.hstack([R / 2 * steps, R - R / 2 * steps[-2::-1], R + self.reach * steps[1:]])
        edges = np.minimum(edges, self.reach)
        halves = np.diff(edges)[..., None] / 2
        r = edges[:, :-1, None] + halves * (1 + _NODES)
        far, near = (_evaluate(other._primitive, s) for s in (R[..., None] + r, R[..., None] - r))
        shells = 2 * np.pi * r * _evaluate(self.density, r) * (far - near)
        overlap = np.sum(shells * halves * _WEIGHTS, axis=(1, 2))
        return -(other.charge * _evaluate(self._unscreened, distances) + overlap) / distances


def _choose_spacing(charge: float, is_relativistic: bool) -> Spacing:
    intervals = _PER_PROTON * round(charge - 6)
    if is_relativistic:
        return Spacing(max(intervals, _STEEP_INTERVALS), _CORE / charge)
    return Spacing(max(intervals, _CORE_INTERVALS)) if charge > 2 else USUAL


def _evaluate(table: RadialTable, r: Array) -> Array:
    return table.evaluate_on_axis(r.ravel()).reshape(r.shape)
