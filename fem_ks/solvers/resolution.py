"""From the accuracy asked for and the free atoms to the mesh, degree, domain and tolerances."""

from dataclasses import dataclass, replace

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.mesh.points import Grading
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

    def refined(self, factors: Array, vacuum: float, quadrature: float) -> "Resolution":
        """Multiply each atom's cell size, the vacuum and the quadrature's tolerance."""
        return replace(
            self,
            scales=tuple((factors * self.scales).tolist()),
            growth=self.growth * float(np.sqrt(factors.min() * factors.mean())),
            vacuum=self.vacuum * vacuum,
            quadrature=self.quadrature * quadrature,
        )


def choose_resolution(model: Model, settings: Settings) -> Resolution:
    accuracy = settings.accuracy
    degree = settings.degree or T.get("p", 4)
    scale = T.get("h", 1.0)
    decay = min((_find_decay(species) for species in model.ions.species), default=1.0)
    vacuum = 2 + np.log(100 / accuracy) / (2 * decay)
    vacuum = max(vacuum, 10) * (2 if model.charge < 0 else 1)
    return Resolution(
        degree, (scale,) * len(model.ions), T.get("g", 0.6), float(T.get("vac", vacuum)),
        T.get("qt", 0.04) * accuracy, T.get("ramp", 2.5),
    )


def create_grading(model: Model, resolution: Resolution) -> Grading:
    """Give the cell sizes that the atoms ask for."""
    species, scales = model.ions.species, np.array(resolution.scales)
    lengths = np.array([measure_length(each) for each in species])
    innermost = [np.inf if each.pseudo else T.get("inner", 6) / each.charge for each in species]
    return Grading(
        model.ions.positions, scales * lengths, T.get("pl", 0.7) * lengths, scales * innermost, resolution.growth
    )


def measure_length(species: Species) -> float:
    atom = species.atom
    basis = atom.basis
    top = max(o.eigenvalue for o in atom.orbitals)
    radii = [basis.weights @ (basis.r * basis.at_quadrature(o.coefficients) ** 2) for o in atom.orbitals if o.eigenvalue > top - 1.0]
    return T.get("h" + species.symbol, 1.1 * (min(radii) / 1.4) ** T.get("pw", 0.5))


def _find_decay(species: Species) -> float:
    """The rate at which the outermost orbital falls off; in a molecule it may be less bound."""
    highest = max(orbital.eigenvalue for orbital in species.atom.orbitals)
    return float(np.sqrt(2 * max(-0.7 * highest, 0.03)))
