"""The loop's next input from its last output: a mixer, after any model of the screening."""

from collections.abc import Sequence

from fem_ks.core.arrays import Array
from fem_ks.core.mixers import SECANT_MIXERS, Metric, Mixer, create_mixer
from fem_ks.kohn_sham.operators.hamiltonian import Hamiltonian
from fem_ks.kohn_sham.problem.channels import Orbitals
from fem_ks.kohn_sham.scf.metal_preconditioner import Screening, create_screening, keep_positive
from fem_ks.kohn_sham.scf.molecule_preconditioner import Dielectric, heed_dipole
from fem_ks.kohn_sham.states.orbital_solver import Spectrum
from fem_ks.kohn_sham.states.start import Start
from fem_ks.occupations.smearing import Filling

_SECANT_STEP = 0.6  # the fewest steps on small organic molecules, between 0.55 and 0.85
_SMEARED_STEP = 0.3  # with longer ones, charge sloshes between the levels of d and f shells
_DAMPED_STEP, _DAMPED_SMEARED_STEP = 1.0, 0.8  # the same, after a `Dielectric`
_FEW_ATOMS = 2  # between so few, no charge sloshes far


class Mixing:
    """Its construction and its methods are collective.

    Args:
        name: That of the mixer, unless the start has one.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, name: str, inner: Metric, spectrum: Spectrum, start: Start
    ) -> None:
        self._hamiltonian, self._name, self._inner = hamiltonian, name, inner
        model, self._is_secant = hamiltonian.model, name in SECANT_MIXERS
        self._sloshes = bool(spectrum.filler.smearing) and not model.lattice
        self._screening: Screening | Dielectric | None = None
        is_large = len(model.ions) > _FEW_ATOMS and spectrum.has_many
        if is_large and not (model.lattice or start.is_minimised):
            self._screening = Dielectric(hamiltonian)
        self.mixer = start.mixer or self._create_mixer()
        self.mixer.retarget()
        self._was_smeared: bool | None = None

    @property
    def foresees(self) -> bool:
        """Whether the output overshoots, so that the next input is nearer the limit than that."""
        return bool(self._hamiltonian.model.lattice or (self._screening and self._is_secant))

    def follow(self, orbitals: Sequence[Orbitals], filling: Filling) -> None:
        """Heed a step's states, which may have turned out to be a metal's, or no longer to be."""
        before, self._was_smeared = self._was_smeared, bool(filling.smearing)
        if self._was_smeared == before:
            return
        if self._hamiltonian.model.lattice:
            self._screening = create_screening(self._hamiltonian, orbitals, filling)
        if before is not None:
            self.mixer.reset()

    def mix(self, last: Array, change: Array) -> Array:
        """Give the next input, from the last and its output's change, as `Hamiltonian.pack`."""
        mixed = self.mixer.mix(last, self.screen(change))
        model = self._hamiltonian.model
        if model.lattice and model.spins == 2:
            keep_positive(mixed, last + change, self._hamiltonian)
        return mixed

    def screen(self, change: Array) -> Array:
        """Give the change of the input that an output's change calls for."""
        return self._screening(change) if self._screening else change

    def give_up(self) -> None:
        """Forget all steps, and the screening, without which the mixer needs shorter ones."""
        self._screening = None
        self.mixer = self._create_mixer()

    def _create_mixer(self) -> Mixer:
        if not self._is_secant:
            return create_mixer(self._name, self._inner)
        if self._screening:
            step = _DAMPED_SMEARED_STEP if self._sloshes else _DAMPED_STEP
            return create_mixer(self._name, heed_dipole(self._inner, self._hamiltonian), step)
        step = _SMEARED_STEP if self._sloshes else _SECANT_STEP
        return create_mixer(self._name, self._inner, step)
