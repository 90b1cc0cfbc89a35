"""The loop's next input from its last output: a mixer, after any model of the screening."""

from collections.abc import Callable, Sequence

from fem_ks.core.arrays import Array
from fem_ks.core.mixers import SECANT_MIXERS, Metric, Mixer, create_mixer
from fem_ks.kohn_sham.operators.system import System
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.kohn_sham.scf.metal_preconditioner import create_metal_preconditioner, keep_positive
from fem_ks.kohn_sham.scf.molecule_preconditioner import MoleculePreconditioner, heed_dipole
from fem_ks.kohn_sham.states.orbital_solver import OrbitalSolver
from fem_ks.kohn_sham.states.start import Start
from fem_ks.occupations.smearing import Filling

_SECANT_STEP = 0.6  # the fewest steps on small organic molecules, between 0.55 and 0.85
_SMEARED_STEP = 0.3  # with longer ones, charge sloshes between the levels of d and f shells
_DAMPED_STEP, _DAMPED_SMEARED_STEP = 1.0, 0.8  # the same, after a preconditioner
_FEW_ATOMS = 2  # between so few, no charge sloshes far


class Mixing:
    """For bound electrons. Its construction and its methods are collective.

    Args:
        name: That of the mixer, unless the start has one.
    """

    def __init__(
        self, system: System, name: str, inner: Metric, solver: OrbitalSolver, start: Start
    ) -> None:
        self._system, self._name, self._inner = system, name, inner
        self._is_secant, self._sloshes = name in SECANT_MIXERS, False
        self._preconditioner: Callable[[Array], Array] | None = None
        self._prepare(solver, start)
        self.mixer = start.mixer.retarget() if start.mixer else self._create_mixer()

    @property
    def extrapolates(self) -> bool:
        """Whether the output overshoots, so that the next input is nearer the limit than that."""
        return bool(self._preconditioner and self._is_secant)

    def follow(self, orbitals: Sequence[Orbitals], filling: Filling) -> None:
        """Heed a step's states."""

    def mix(self, last: Array, change: Array) -> Array:
        """Give the next input, from the last and its output's change, as `System.pack` gives."""
        return self.mixer.mix(last, self.precondition(change))

    def precondition(self, change: Array) -> Array:
        """Give the change of the input that an output's change calls for."""
        return self._preconditioner(change) if self._preconditioner else change

    def give_up(self) -> None:
        """Forget all steps, and the preconditioner, without which they must be shorter."""
        self._preconditioner = None
        self.mixer = self._create_mixer()

    def _prepare(self, solver: OrbitalSolver, start: Start) -> None:
        self._sloshes = bool(solver.filler.smearing)
        if len(self._system.model.ions) > _FEW_ATOMS and solver.has_many and not start.is_minimised:
            self._preconditioner = MoleculePreconditioner(self._system)

    def _create_mixer(self) -> Mixer:
        if not self._is_secant:
            return create_mixer(self._name, self._inner)
        if self._preconditioner:
            step = _DAMPED_SMEARED_STEP if self._sloshes else _DAMPED_STEP
            return create_mixer(self._name, heed_dipole(self._inner, self._system), step)
        step = _SMEARED_STEP if self._sloshes else _SECANT_STEP
        return create_mixer(self._name, self._inner, step)


class MetalMixing(Mixing):
    """For bands, which at any step may turn out to be a metal's, or no longer to be."""

    _was_smeared: bool | None = None

    @property
    def extrapolates(self) -> bool:
        return True

    def follow(self, orbitals: Sequence[Orbitals], filling: Filling) -> None:
        before, self._was_smeared = self._was_smeared, bool(filling.smearing)
        if self._was_smeared == before:
            return
        self._preconditioner = create_metal_preconditioner(self._system, orbitals, filling)
        if before is not None:
            self.mixer.reset()

    def mix(self, last: Array, change: Array) -> Array:
        mixed = super().mix(last, change)
        if self._system.model.spins == 2:
            keep_positive(mixed, last + change, self._system)
        return mixed

    def _prepare(self, solver: OrbitalSolver, start: Start) -> None:
        """Its preconditioner waits for the first states."""


MIXINGS = {"bound": Mixing, "metal": MetalMixing}
"""By `Domain.screening`."""
