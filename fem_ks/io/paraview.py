"""Write fields and atoms as a VTK multiblock file, which ParaView and PyVista open."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from html import escape
from itertools import chain
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from mpi4py import MPI

from fem_ks.core.arrays import Array, Indices
from fem_ks.core.errors import InputError
from fem_ks.core.parallel import shared_errors
from fem_ks.core.units import ANGSTROM_PER_BOHR

FIELDS_NAME, DEVICE_NAME = "fields", "device"  # the stems of the files that a run writes

# VTK's codes for a vertex, a line, a triangle and a tetrahedron, by their number of points.
_CELL_TYPES = {1: 1, 2: 3, 3: 5, 4: 10}
_DTYPES = {"Float32": "<f4", "Int32": "<i4", "UInt8": "u1"}
_OPENING = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
)


def write_paraview(
    folder: Path,
    name: str,
    comm: MPI.Comm,
    points: Array,
    simplices: Indices,
    fields: Mapping[str, Array],
    symbols: Sequence[str] = (),
    positions: Array | None = None,
    on_atoms: Mapping[str, Array] | None = None,
) -> Path:
    """Write ``folder/name.vtm``, with its pieces in ``folder/name/``. Collective.

    The file has a block ``fields``, with one piece for each rank that has cells, and a block
    ``atoms``, with the point data ``atomic_number`` and ``radius``. Lengths are in bohr.

    Args:
        folder: Where to write.
        name: The file's stem.
        comm: The ranks that write.
        points: This rank's points, shape (n, 3).
        simplices: This rank's cells as rows of ``points``, shape (m, dim + 1); m may be 0.
        fields: Values at the points, each of shape (n,). Each is fetched once, in order, and none
            on a rank without cells, so a lazy mapping must not communicate.
        symbols: The chemical symbols of the atoms, if any; ``X`` is a bare charge.
        positions: Their positions, shape (atoms, 3).
        on_atoms: More of their point data.

    Returns:
        The file to open.
    """
    index, pieces = Path(folder, f"{name}.vtm"), Path(folder, name)
    filled = [rank for rank, size in enumerate(comm.allgather(len(simplices))) if size]
    with _writing(comm, index):
        if comm.rank == 0:
            index.unlink(missing_ok=True)  # so that it never points at a mixture of two runs
            pieces.mkdir(parents=True, exist_ok=True)
            for stale in chain(pieces.glob("piece_*.vtu"), pieces.glob("atoms.vtu")):
                stale.unlink()
    with _writing(comm, index):
        if comm.rank in filled:
            _write_piece(pieces / f"piece_{comm.rank}.vtu", points, simplices, fields)
    with _writing(comm, index):
        if comm.rank == 0:
            if len(symbols):
                write_atoms(pieces / "atoms.vtu", symbols, np.asarray(positions), on_atoms or {})
            _write_index(index, filled, has_atoms=len(symbols) > 0)
    return index


@contextmanager
def _writing(comm: MPI.Comm, path: Path) -> Iterator[None]:
    with shared_errors(comm):
        try:
            yield
        except OSError as error:
            raise InputError(
                f"cannot write {path}: {error}. Choose a writable folder with free space"
            ) from error


def _write_index(path: Path, ranks: Sequence[int], has_atoms: bool) -> None:
    pieces = escape(path.stem)
    lines = ["<vtkMultiBlockDataSet>", '<Block index="0" name="fields">']
    lines += [
        f'<DataSet index="{index}" name="piece_{rank}" file="{pieces}/piece_{rank}.vtu"/>'
        for index, rank in enumerate(ranks)
    ]
    lines.append("</Block>")
    if has_atoms:
        lines.append(f'<DataSet index="1" name="atoms" file="{pieces}/atoms.vtu"/>')
    lines += ["</vtkMultiBlockDataSet>", "</VTKFile>\n"]
    path.write_text(_OPENING.format("vtkMultiBlockDataSet") + "\n".join(lines), encoding="utf-8")


def write_atoms(
    path: Path, symbols: Sequence[str], positions: Array, values: Mapping[str, Array]
) -> None:
    """Write one .vtu file of atoms, with a number or a vector on each for every name."""
    numbers = np.array([atomic_numbers[symbol] for symbol in symbols])
    fields = {"atomic_number": numbers, "radius": covalent_radii[numbers] / ANGSTROM_PER_BOHR}
    vectors = [name for name, each in values.items() if np.ndim(each) == 2]
    _write_piece(path, positions, np.arange(len(numbers))[:, None], {**fields, **values}, vectors)


def _write_piece(
    path: Path,
    points: Array,
    simplices: Indices,
    fields: Mapping[str, Array],
    vectors: Sequence[str] = (),
) -> None:
    """Write one .vtu file: XML that gives each array's offset, followed by the raw arrays."""
    count, width = simplices.shape
    layout: list[tuple[str, int]] = []

    def declare(name: str, kind: str, size: int, components: int = 1) -> str:
        offset = sum(8 + np.dtype(dtype).itemsize * length for dtype, length in layout)
        layout.append((_DTYPES[kind], size * components))
        return (
            f'<DataArray type="{kind}" Name="{escape(name)}" NumberOfComponents="{components}" '
            f'format="appended" offset="{offset}"/>'
        )

    active = "".join(f' Scalars="{escape(name)}"' for name in list(fields)[:1])
    lines = [
        "<UnstructuredGrid>",
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">',
        f"<Points>{declare('points', 'Float32', len(points), 3)}</Points>",
        "<Cells>",
        declare("connectivity", "Int32", count * width),
        declare("offsets", "Int32", count),
        declare("types", "UInt8", count),
        "</Cells>",
        f"<PointData{active}>",
        *(declare(name, "Float32", len(points), 3 if name in vectors else 1) for name in fields),
        "</PointData>\n</Piece>\n</UnstructuredGrid>",
        '<AppendedData encoding="raw">\n_',
    ]
    grid = [points, simplices, width * np.arange(1, count + 1), np.full(count, _CELL_TYPES[width])]
    arrays = chain(grid, (fields[name] for name in fields))
    with path.open("wb") as stream:
        stream.write((_OPENING.format("UnstructuredGrid") + "\n".join(lines)).encode())
        for (dtype, length), array in zip(layout, arrays, strict=True):
            data = np.ascontiguousarray(array, dtype=dtype).reshape(length)
            stream.write(data.nbytes.to_bytes(8, "little"))
            stream.write(data.data)
        stream.write(b"\n</AppendedData>\n</VTKFile>\n")
