"""A model's tetrahedra with what is in them, as plain arrays."""

from dataclasses import dataclass

import numpy as np

from fem_ks.core.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class LabelledMesh:
    """The first cells are the orbitals' own.

    Attributes:
        inner: How many those are.
        conductors: The number of the one on each cell's four facets, and in its body; or −1.
        roughness: That of each cell's facets; see `fem_ks.mesh.device.surfaces`.
        is_closed: Whether no field leaves it; if not, it stands in empty space.
    """

    points: Array
    cells: Indices
    inner: int
    permittivity: Array
    conductors: Indices
    roughness: Array
    is_closed: bool

    def extract_inner(self) -> tuple[Array, Indices]:
        """Give the orbitals' vertices and cells."""
        used, cells = np.unique(self.cells[: self.inner], return_inverse=True)
        return self.points[used], cells.reshape(-1, 4)
