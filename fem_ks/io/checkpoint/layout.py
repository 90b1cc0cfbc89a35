"""``checkpoint.npz``: all that a Kohn-Sham run needs to go on, on any number of ranks.

It is a NumPy archive, with checksums. ``header`` is JSON; ``points`` and ``cells`` are the mesh;
``pseudo/SYMBOL/…`` are the pseudopotentials. The rest comes in numbered pieces, of which the
header's ``ranks`` is the count. ``rows/PIECE`` has some rows of every channel's orbitals, side by
side, then the Hartree potential and any reaction potential (the header counts these
``potentials``), and ``keys/PIECE`` their keys. ``device/…`` is any gmsh model's `LabelledMesh`. A
row's key is ``cell · nodes + node`` for its first cell, whatever the partition. ``shared`` has the
enrichment's rows. Of spinors, the first of each Kramers pair is stored, as its four real
components; see `fem_ks.linalg.blocks.spinors`.

A periodic run stores only the orbitals at Γ. For the rest of the zone, ``bonding/PIECE`` has the
density less the neutral atoms' in the cells ``hosts/PIECE``; see `PeriodicSystem`. Once it has
converged, ``potential/PIECE`` has its potential at those cells' quadrature points. ``rules`` has
each cell's rule, as the degree, radial, apex and is_steep of a `fem_ks.fem.space.rules.Rule`.

In a large run on several ranks, each rank's pieces are in a *part*,
``checkpoint.parts/GENERATION/RANK.npz``. The header names the ``generation``, ``writers`` has the
rank of each piece, and each row of ``contents`` a piece and one of its hosts or of its keys' cells.
There is no ``shared``: the enrichment's rows have the keys −1, −2, …, and so negative cells.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_ks.core.arrays import Array, Indices
from fem_ks.fem.space.rules import Rule
from fem_ks.kohn_sham.discrete.discretisation import Discretisation
from fem_ks.pseudo.data import Augmentation, ProjectorChannel, Pseudopotential, ValenceShell

CHECKPOINT_NAME = "checkpoint.npz"
PARTS_NAME = "checkpoint.parts"
CHECKPOINT_VERSION = 5


def locate_part(folder: Path, generation: str, rank: int) -> Path:
    """Give the file that a rank writes, in a run's output folder."""
    return folder / PARTS_NAME / generation / f"{rank}.npz"


def list_pseudo_arrays(pseudo: Pseudopotential) -> dict[str, Array]:
    """Give the tables that make up a pseudopotential, by name."""
    arrays = {"r": pseudo.r, "local": pseudo.local}
    if pseudo.core_density is not None:
        arrays["core_density"] = pseudo.core_density
    if pseudo.augmentation:
        arrays["augmentation"] = pseudo.augmentation.functions
        arrays["charges"] = pseudo.augmentation.charges
    for channel in (*pseudo.channels, *pseudo.j_channels):
        projectors, coupling = _name_tables(channel.l, channel.j)
        arrays |= {projectors: channel.projectors, coupling: channel.coupling}
    return arrays


def _name_tables(l: int, j: float | None) -> tuple[str, str]:
    suffix = f"{l}" if j is None else f"{l}j{j:g}"
    return f"projectors{suffix}", f"coupling{suffix}"


def is_same_pseudo(given: Pseudopotential | None, stored: Pseudopotential | None) -> bool:
    """Tell whether a checkpoint holds a pseudopotential; None stands for all electrons."""
    if given is None or stored is None:
        return given is stored
    if not stored.j_channels:  # Older checkpoints left them out, and their runs did not use them.
        given = replace(given, j_channels=())
    first, second = list_pseudo_arrays(given), list_pseudo_arrays(stored)
    return first.keys() == second.keys() and all(
        first[name].shape == second[name].shape and np.allclose(first[name], second[name], 1e-9)
        for name in first
    )


def pack_pseudo(pseudo: Pseudopotential) -> dict[str, Any]:
    """Give the rest of it, as JSON."""
    js = [[int(channel.l), channel.j] for channel in pseudo.j_channels]
    return {
        "symbol": pseudo.symbol,
        "z_valence": float(pseudo.z_valence),
        "source": pseudo.source,
        "ls": [int(channel.l) for channel in pseudo.channels],
        "shells": [[int(s.n), int(s.l), float(s.occupation)] for s in pseudo.shells],
    } | ({"js": js} if js else {})


def unpack_pseudo(entry: dict[str, Any], file: Any, prefix: str) -> Pseudopotential:
    """Put that together again with the tables in an open archive."""

    def unpack_channel(l: int, j: float | None = None) -> ProjectorChannel:
        projectors, coupling = (file[prefix + name] for name in _name_tables(l, j))
        return ProjectorChannel(l, projectors, coupling, j)

    functions, charges = file.get(prefix + "augmentation"), file.get(prefix + "charges")
    return Pseudopotential(
        symbol=entry["symbol"],
        z_valence=entry["z_valence"],
        r=file[prefix + "r"],
        local=file[prefix + "local"],
        channels=tuple(map(unpack_channel, entry["ls"])),
        core_density=file.get(prefix + "core_density"),
        shells=tuple(ValenceShell(*shell) for shell in entry["shells"]),
        source=entry["source"],
        j_channels=tuple(unpack_channel(l, j) for l, j in entry.get("js", ())),
        augmentation=None if functions is None else Augmentation(functions, charges),
    )


def number_cells(discretisation: Discretisation) -> Indices:
    """Give this rank's cells their numbers in the mesh as it was made."""
    return discretisation.mesh.topology.original_cell_index[discretisation.quadrature.order]


def find_keys(discretisation: Discretisation) -> Indices:
    """Give the key of each of this rank's rows. Collective."""
    space, cells = discretisation.space, number_cells(discretisation)
    keys = np.full(space.size, np.iinfo(np.int64).max)
    np.minimum.at(keys, space.dofs, cells[:, None] * space.nodes + np.arange(space.nodes))
    return np.r_[space.halo.accumulate(keys, np.minimum), -1 - discretisation.enrichment.numbers]


def gather_rules(discretisation: Discretisation) -> Indices:
    """Give rank 0 the array ``rules``. Collective."""
    own = [(x.degree, x.radial, x.apex, x.is_steep) for x in discretisation.quadrature.rules]
    numbers = discretisation.mesh.topology.original_cell_index[: len(own)]
    parts = discretisation.comm.gather((numbers, own)) or ()
    rules = np.empty((sum(len(numbers) for numbers, _ in parts), 4), np.int8)
    for numbers, rows in parts:
        rules[numbers] = np.reshape(rows, (-1, 4))
    return rules


def unpack_rules(rules: Indices) -> list[Rule]:
    """Give the rule of each row of that array."""
    rows, choice = np.unique(rules, axis=0, return_inverse=True)
    distinct = [Rule(p, n, apex, is_steep=bool(steep)) for p, n, apex, steep in rows.tolist()]
    return [distinct[index] for index in choice]
