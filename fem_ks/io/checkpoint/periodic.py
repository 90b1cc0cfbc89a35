"""What the checkpoint of a periodic run says of its lattice, its spins and its k-points."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.crystal.kpoints import Sampling
from fem_ks.crystal.lattice import Lattice
from fem_ks.kohn_sham.problem.channels import list_occupied
from fem_ks.kohn_sham.problem.model import Model
from fem_ks.kohn_sham.scf.loop import State
from fem_ks.options.settings import Settings
from fem_ks.terms.pseudo.augmentation import AugmentingTerm


def describe_periodic(state: State) -> dict[str, Any]:
    """Give the JSON that `PeriodicHeader` reads. Collective, over all pools."""
    model, sampling = state.model, state.model.sampling
    return {
        "cell": model.lattice.cell.tolist(),
        "first_cell": state.system.discretisation.first_lattice.cell.tolist(),
        "pbc": model.lattice.pbc,
        "reduction": model.lattice.reduction.tolist(),
        "counts": [int(count) for count in sampling.counts],
        "is_given": sampling.is_given,
        "width": sampling.width,
        "errors": sampling.errors,
        "electrons": model.electrons,
        "free_moment": model.free_moment,
        "kinds": model.kinds,
        "moments": None if model.moments is None else model.moments.tolist(),
        "variables": state.system.compute_variables(list_occupied(state.orbitals)).tolist(),
        "slopes": state.hamiltonian.slopes.tolist(),
        "screening": next(
            (x.screening.tolist() for x in state.hamiltonian.find_terms(AugmentingTerm)), None
        ),
        "converged": bool(state.converged),
    }


@dataclass(frozen=True)
class PeriodicHeader:
    """Nothing here is collective."""

    entries: Mapping[str, Any]

    @property
    def lattice(self) -> Lattice:
        cell, reduction = np.array(self.entries["cell"]), np.array(self.entries["reduction"])
        return Lattice(cell, tuple(self.entries["pbc"]), reduction)

    @property
    def first_lattice(self) -> Lattice:
        """That for which the mesh was made."""
        return self.lattice.with_cell(self.entries["first_cell"])

    @property
    def variables(self) -> Array:
        """The dependent terms', such as +U's occupation matrices."""
        return np.array(self.entries["variables"])

    @property
    def slopes(self) -> Array | None:
        """Those that the dependent terms' operators had."""
        return np.array(self.entries["slopes"]) if "slopes" in self.entries else None

    @property
    def screening(self) -> Array | None:
        """That of the ultrasoft atoms' operator."""
        return np.array(stored) if (stored := self.entries.get("screening")) else None

    @property
    def moments(self) -> list[float] | None:
        """The initial ones, which a search may have chosen."""
        return self.entries.get("moments")

    @property
    def has_symmetry(self) -> bool:
        """Whether the run was using any that it found."""
        return bool(self.entries["kinds"])

    @property
    def converged(self) -> bool:
        """Whether the density is self-consistent."""
        return self.entries["converged"]

    @property
    def grid(self) -> Sampling:
        """The sampling without its points, which `Model.moved_to` fills in."""
        counts, errors = tuple(self.entries["counts"]), self.entries["errors"]
        width, is_given = self.entries["width"], self.entries["is_given"]
        return Sampling(counts, is_given, width=width, errors=errors and tuple(errors))

    def restore(self, model: Model) -> Model:
        """Give a model made from the settings alone what the atoms' initial moments had decided."""
        electrons, kinds = tuple(self.entries["electrons"]), self.entries["kinds"]
        return replace(
            model,
            electrons=electrons,
            free_moment=self.entries["free_moment"],
            kinds=kinds and tuple(map(tuple, kinds)),
            sampling=self.grid,
        )

    def choose_grid(self, fresh: Sampling, settings: Settings, earlier: Settings) -> Sampling:
        """Give the `grid` that a restart goes on with, where a new run would take ``fresh``."""
        stored = self.grid
        if fresh.is_given != stored.is_given or (fresh.is_given and fresh.counts != stored.counts):
            return fresh
        if settings.accuracy < earlier.accuracy or settings.smearing != earlier.smearing:
            return replace(stored, width=min(fresh.width, stored.width), errors=None)  # judge anew
        return stored
