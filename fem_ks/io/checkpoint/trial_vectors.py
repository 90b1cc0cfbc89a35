"""``response.npz``: the vectors of an unfinished response, to go on from. Collective.

``tag`` says what they are for, and ``keys`` are the rows', as in a checkpoint. For each spin,
``rows/SPIN`` has the full states and then each vector's block, side by side.
"""

from pathlib import Path

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.parallel import on_root, shared_errors
from fem_ks.io.checkpoint.archive import open_archive, write_archive
from fem_ks.io.checkpoint.layout import find_keys
from fem_ks.linalg.blocks.products import to_single
from fem_ks.response.occupied import Changes

VECTORS_NAME = "response.npz"


def write_vectors(folder: Path, tag: str, changes: Changes, vectors: Array) -> None:
    """Replace the file."""
    system = changes.system
    is_own = system.engine.unknowns.halo.is_own
    arrays = {"keys": find_keys(system.discretisation)} | {
        f"rows/{each.channel.spin}": np.hstack([to_single(each.block), each.unpack(vectors)])
        for each in changes
    }
    parts = {name: system.comm.gather(each[is_own]) for name, each in arrays.items()}

    def write() -> None:
        whole = {name: np.concatenate(each) for name, each in parts.items()}
        write_archive(folder / VECTORS_NAME, [whole, {"tag": np.array(tag)}])

    on_root(system.pools.world, write)


def read_vectors(folder: Path, tag: str, changes: Changes) -> Array | None:
    """Give any that have the tag, as changes of the present full states."""
    world, path = changes.system.pools.world, folder / VECTORS_NAME
    if not on_root(world, path.is_file):
        return None
    keys = find_keys(changes.system.discretisation)
    with shared_errors(world), open_archive(path) as file:
        if file["tag"] != tag:
            return None
        order = np.argsort(stored := file["keys"])
        places = order[np.searchsorted(stored, keys, sorter=order).clip(max=len(order) - 1)]
        blocks = [file[f"rows/{each.channel.spin}"][places] for each in changes]
    vectors = changes.create(blocks[0].shape[1] // len(changes.parts[0]) - 1)
    for each, block in zip(changes, blocks, strict=True):
        states, rest = np.hsplit(block, [len(each)])
        each.pack(
            rest.reshape(len(rest), -1, len(each)) @ each.overlap(states, each.loads), vectors
        )
    return vectors
