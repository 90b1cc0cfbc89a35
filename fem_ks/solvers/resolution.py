"""From the accuracy asked for and the free atoms to the mesh, degree, domain and tolerances."""

from dataclasses import dataclass, replace

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.mesh.points import Grading
from fem_ks.pseudo.responses import measure_radius
from fem_ks.solvers.model import Model
from fem_ks.solvers.settings import Settings
from fem_ks.terms.species import Species
from fem_ks.tune import T


@dataclass(frozen=True)
class Resolution:
    """What fixes a discretisation. Lengths are in bohr.

    Attributes:
        degree: Of the Lagrange elements.
        scales: Each atom's cell size, in units of its own length.
        growth: Of the cell size with the distance from the atoms.
        vacuum: The least distance from an atom to the boundary.
        quadrature: The error allowed in each cell's quadrature, in Ha.
        ramp: How far the enrichment reaches, in units of the local cell size.
    """

    degree: int
    scales: tuple[float, ...]
    growth: float
    vacuum: float
    quadrature: float
    ramp: float

    def refined(self, factors: Array, vacuum: float) -> "Resolution":
        """Multiply each atom's cell size, and the vacuum."""
        return replace(
            self,
            scales=tuple((factors * self.scales).tolist()),
            growth=self.growth * float(np.sqrt(factors.min() * factors.mean())),
            vacuum=self.vacuum * vacuum,
        )


def choose_resolution(model: Model, settings: Settings) -> Resolution:
    """Give a resolution that should meet the accuracy at the first attempt."""
    accuracy = settings.accuracy
    degree = (
        settings.degree or T.get("p") or (3 if accuracy > 3e-3 else 4 if accuracy > 4e-5 else 5)
    )
    # The error of the standard mesh falls about tenfold with each degree, and as h^2p.
    coarseness = min((accuracy / 10.0 ** -min(degree, 5)) ** (1 / (2 * degree + 1)), 1.3)
    scale, growth = (
        T.get("h", 0.97) * coarseness,
        min(T.get("g", 0.72 if degree < 5 else 0.62) * coarseness, 0.85),
    )
    decay = min((_find_decay(species) for species in model.ions.species), default=1.0)
    vacuum = 2 + np.log(100 / accuracy) / (2 * decay)
    vacuum = max(vacuum, 10) * (1.25 if model.charge < 0 else 1)
    if settings.empty_states:
        # They reach farther than the occupied states, which alone the error estimate sees.
        vacuum, growth = 1.5 * vacuum, 0.75 * growth
    return Resolution(
        degree,
        (scale,) * len(model.ions),
        growth,
        float(T.get("vac", vacuum)),
        T.get("qt", 0.01) * accuracy,
        T.get("ramp", 0.003) * accuracy,
    )


def create_grading(model: Model, resolution: Resolution) -> Grading:
    """Give the cell sizes that the atoms ask for."""
    species, scales = model.ions.species, np.array(resolution.scales)
    lengths = np.array([measure_length(each) for each in species])
    innermost = [np.inf if each.pseudo else T.get("inner", 0.4) / each.charge for each in species]
    return Grading(
        model.ions.positions,
        scales * lengths,
        T.get("pl", 0.85) * lengths,
        scales * innermost,
        resolution.growth,
    )


def measure_length(species: Species) -> float:
    radii = [measure_radius(species.atom, orbital) for orbital in species.valence]
    return T.get(
        "h" + species.symbol,
        1.1
        * (min(radii) / 1.4) ** T.get("pw", 0.5)
        * (9 / np.clip(species.bandwidth, 9, 22)) ** T.get("pb", 0.15),
    )


def _find_decay(species: Species) -> float:
    """The rate at which the outermost orbital falls off; in a molecule it may be less bound."""
    highest = max(orbital.eigenvalue for orbital in species.atom.orbitals)
    return float(np.sqrt(2 * max(-0.7 * highest, 0.03)))
