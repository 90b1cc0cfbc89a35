"""From the accuracy asked for and the free atoms to the mesh, degree, domain and tolerances.

The constants come from the error estimate, on molecules of elements from H to Au with GTH,
PseudoDojo and all electrons. They aim at a fifth of the error allowed, which the forces and the
eigenvalues need, since these converge more slowly than the energy.
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_ks.atoms.species import Species
from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.mesh.points import Grading
from fem_ks.options.settings import Settings
from fem_ks.pseudo.free_atom.responses import measure_radius
from fem_ks.terms.user.bilinear_form import BilinearForm

# The standard mesh, which meets an accuracy of 10^−degree. Sizes are in an atom's own length.
_SIZE, _PLATEAU = 0.97, 0.85
_GROWTH, _GROWTH_ABOVE_QUARTIC = 0.72, 0.62
_COARSEST, _FASTEST_GROWTH = 1.3, 0.85  # beyond these, cells cost more points than they save
_FINEST = 0.24  # below this there are over 70 times the usual vertices
_NUCLEAR_SIZE = 0.4  # bohr, over Z; a 1s level then errs by under 1e-4 Ha
# Tolerances for one cell, as shares of the accuracy.
_QUADRATURE_SHARE, _RAMP_SHARE = 0.01, 0.003
# With coarser rules than this accuracy's, the orbitals exploit the errors in the projectors' loads.
# The free atoms do not show that: 9e-3 Ha per atom in titanium, falling as the tolerance squared.
_LOOSEST_FOR_PROJECTORS = 1e-3
# A strain slides the points across the projectors' ripples, so the virial errs by about 40 times
# the energy. This cuts the stress's error in diamond and aluminium about threefold, and that of
# water's bend from 9 cm⁻¹ to 1.
_FINE_RULES = 0.1
# The symmetric grid's spacing times the free atoms' highest wave number, and limits on the latter.
# With the upper one, hard atoms err by up to 6e-5 Ha, so it rises as the accuracy falls below 1e-3.
_GRID_PHASE, _BANDWIDTHS, _BANDWIDTH_POWER = 3.6, (7.0, 14.0), 0.2
_LEAST_VACUUM = 10.0  # bohr; the boundary must lie beyond the reach of `fem_ks.mesh.motion`
# With these, a small polar molecule's solvation energy errs by 0.05 kcal/mol. Slower growth then
# gains more than a higher degree, which would also see the rules' points as charges.
_FIELD_DEGREE, _GROWTH_IN_SOLVENT, _ROUGH_FIELD = 6, 0.85, 5e-4
_SURFACE_FACTOR = 0.7
_CORE = 1.3  # bohr, at an accuracy of 1e-4; about four of the rules' spacings at a hydrogen bond


@dataclass(frozen=True)
class Resolution:
    """What fixes a discretisation.

    Attributes:
        degree: Of the Lagrange elements.
        scales: Each atom's cell size, in units of its own length.
        growth: Of the cell size with the distance from the atoms.
        vacuum: The least distance from an atom to the sphere that bounds the mesh, in bohr.
        quadrature: The error allowed in each cell's quadrature, in Ha.
        ramp: The error allowed in each cell that the enrichment leaves out, in Ha.
        enriches_boundary: Whether the enrichment may reach the boundary.
        grid: The spacing of that on which a cell's density is made symmetric, in bohr.
        field_degree: That of the electrostatic potential, if there are surroundings.
        surfaces: A factor on the triangles of a gmsh model.
        core: The least radius of a point charge, in bohr.
    """

    degree: int
    scales: tuple[float, ...]
    growth: float
    vacuum: float
    quadrature: float
    ramp: float
    enriches_boundary: bool = True
    grid: float = _GRID_PHASE / _BANDWIDTHS[1]
    field_degree: int = 0
    surfaces: float = 1.0
    core: float = _CORE

    def refined(self, factors: Array, vacuum: float, grid: float = 1.0) -> "Resolution":
        """Multiply each atom's cell size, the vacuum and the grid, and tighten the tolerances."""
        return replace(
            self,
            scales=tuple((factors * self.scales).tolist()),
            growth=self.growth * float(np.sqrt(factors.min() * factors.mean())),
            vacuum=self.vacuum * vacuum,
            quadrature=self.quadrature / 2,
            ramp=self.ramp * float(factors.min()) ** 4,
            grid=self.grid * grid,
            core=self.core * float(factors.min()) ** 0.5,
        )

    def with_finer_field(self) -> "Resolution":
        """Give the same, with about a third of the error in the surroundings."""
        return replace(
            self,
            growth=_GROWTH_IN_SOLVENT * self.growth,
            field_degree=self.field_degree + (self.field_degree < _FIELD_DEGREE),
            surfaces=_SURFACE_FACTOR * self.surfaces,
        )


def choose_resolution(model: Model, settings: Settings, is_excited: bool = False) -> Resolution:
    """Give a resolution that should meet the accuracy at the first attempt."""
    accuracy = settings.accuracy
    degree = settings.degree or (3 if accuracy > 3e-3 else 4 if accuracy > 4e-5 else 5)
    coarseness = min((accuracy * 10 ** min(degree, 5)) ** (1 / (2 * degree + 1)), _COARSEST)
    growth = min(coarseness * (_GROWTH if degree < 5 else _GROWTH_ABOVE_QUARTIC), _FASTEST_GROWTH)
    # The wall costs about exp(−2κd), and is to cost a hundredth of the accuracy.
    decay = min((species.decay for species in model.ions.species), default=1.0)
    vacuum = max(2 + float(np.log(100 / accuracy)) / (2 * decay), _LEAST_VACUUM)
    if model.charge < 0:
        vacuum *= 1.25  # more only if the estimate asks: an unbound anion falls apart in more
    if settings.empty_states or is_excited:
        # They reach farther than the occupied states, which alone the error estimate sees.
        vacuum, growth = 1.5 * vacuum, 0.75 * growth
    scales = (_SIZE * coarseness,) * len(model.ions)
    quadrature = accuracy * (_FINE_RULES if settings.needs_fine_rules else 1)
    if any(species.projectors for species in model.ions.species):
        quadrature = min(quadrature, _LOOSEST_FOR_PROJECTORS)
    tolerances = (_QUADRATURE_SHARE * quadrature, _RAMP_SHARE * accuracy)
    # A form may integrate over the boundary, where the enrichment has no points.
    has_form = any(isinstance(term, BilinearForm) for term in model.terms)
    hardest = max([_BANDWIDTHS[0], *(species.bandwidth for species in model.ions.species)])
    grid = _GRID_PHASE / min(hardest, _BANDWIDTHS[1] * max(1e-3 / accuracy, 1) ** _BANDWIDTH_POWER)
    resolution = Resolution(degree, scales, growth, vacuum, *tolerances, not has_form, grid)
    return _heed_surroundings(resolution, model, accuracy)


def _heed_surroundings(resolution: Resolution, model: Model, accuracy: float) -> Resolution:
    """A solvent's permittivity turns within a third of a cell, where an ion's field is strong."""
    around, looseness = model.surroundings, min(accuracy / 1e-4, 10)
    degree, growth = resolution.degree, resolution.growth
    degree += bool(around.solvent or around.has_solids)
    if (around.solvent or around.device) and accuracy < _ROUGH_FIELD:
        degree = max(degree, min(degree + 1, _FIELD_DEGREE))
        is_ion = bool(model.charge and not model.lattice)
        growth *= _GROWTH_IN_SOLVENT ** (1 + is_ion) if around.solvent else 1
    surfaces, core = looseness**0.2, _CORE * looseness**0.125
    return replace(resolution, growth=growth, field_degree=degree, surfaces=surfaces, core=core)


def refuse_low_degree(resolution: Resolution, settings: Settings) -> None:
    """Refuse a degree that would need an absurdly fine mesh for the accuracy."""
    if (coarseness := min(resolution.scales) / _SIZE) < _FINEST:
        raise InputError(
            f"degree {resolution.degree} would need {coarseness**-3:.0f} times the usual vertices "
            f"for an accuracy of {settings.accuracy:g}; take a higher degree, or a lower accuracy"
        )


def create_grading(model: Model, resolution: Resolution) -> Grading:
    """Give the cell sizes that the atoms ask for."""
    species, scales = model.ions.species, np.array(resolution.scales)
    length_of = {each: _measure_length(each) for each in set(species)}
    lengths = np.array([length_of[each] for each in species])
    innermost = [np.inf if each.pseudo else _NUCLEAR_SIZE / each.charge for each in species]
    sizes = (scales * lengths, _PLATEAU * lengths, scales * innermost)
    return Grading(model.ions.positions, *sizes, resolution.growth)


def _measure_length(species: Species) -> float:
    """In bohr: 1.1 for a soft atom whose tightest valence shell has a mean radius of 1.4.

    The enrichment holds the atom itself, so the mesh depends only weakly on its size and hardness.
    """
    radius = min(measure_radius(species.atom, orbital) for orbital in species.valence)
    hardness = min(max(species.bandwidth, 9), 22) / 9
    return 1.1 * (radius / 1.4) ** 0.5 / hardness**0.15
