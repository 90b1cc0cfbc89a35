"""Mesh files, as gmsh and DOLFINx write them, and as they get damaged."""

import numpy as np
import pytest
from mpi4py import MPI

# isort: split
import dolfinx
import ufl

from fem_ks import InputError, read_mesh
from fem_ks.core.parallel import on_root
from fem_ks.fem.space.compile import compile_form
from fem_ks.mesh.gmsh_model import gmsh_model
from fem_ks.mesh.read import read_mesh_and_warnings

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD


def write_msh(path, shape="square", order=1, groups=0, meshed_dim=3, options=()):
    def write():
        with gmsh_model({"Mesh.MeshSizeMax": 0.3, **dict(options)}) as gmsh:
            add, arguments = {
                "square": (gmsh.model.occ.addRectangle, (1, 1)),
                "disc": (gmsh.model.occ.addDisk, (1, 1)),
                "cube": (gmsh.model.occ.addBox, (1, 1, 1)),
            }[shape]
            add(0, 0, 0, *arguments)
            gmsh.model.occ.synchronize()
            for _ in range(groups):
                gmsh.model.addPhysicalGroup(gmsh.model.getDimension(), [1])
            gmsh.model.mesh.generate(meshed_dim)
            gmsh.model.mesh.setOrder(order)
            gmsh.write(str(path))

    on_root(COMM, write)
    return path


def measure(mesh):
    return COMM.allreduce(dolfinx.fem.assemble_scalar(compile_form(1 * ufl.dx(mesh))))


@pytest.mark.parametrize(
    ("version", "binary", "groups"), [(2.2, 0, 2), (2.2, 1, 0), (4.1, 0, 0), (4.1, 1, 1)]
)
@pytest.mark.parametrize(("shape", "dim"), [("square", 2), ("cube", 3)])
def test_msh(shared_tmp_path, version, binary, groups, shape, dim):
    options = {"Mesh.MshFileVersion": version, "Mesh.Binary": binary}
    mesh = read_mesh(write_msh(shared_tmp_path / "a.msh", shape, 1, groups, options=options), COMM)
    assert mesh.topology.dim == mesh.geometry.dim == dim
    assert measure(mesh) == pytest.approx(1)


def test_curved_cells_keep_their_shape_through_both_formats(shared_tmp_path):
    path = write_msh(shared_tmp_path / "a.msh", "disc", order=2)
    assert measure(read_mesh(path, COMM)) < np.pi - 0.01
    curved = read_mesh(path, COMM, curved=True)
    assert measure(curved) == pytest.approx(np.pi, rel=1e-4)
    curved.name = "any name"
    with dolfinx.io.XDMFFile(COMM, shared_tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(curved)
    COMM.barrier()
    again = read_mesh(shared_tmp_path / "a.xdmf", COMM, curved=True)
    assert measure(again) == pytest.approx(measure(curved))

    on_root(COMM, (shared_tmp_path / "a.h5").unlink)
    with pytest.raises(InputError, match="a.h5 is missing"):
        read_mesh(shared_tmp_path / "a.xdmf", COMM)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"options": {"Mesh.RecombineAll": 1}}, "Quadrilateral"),
        ({"shape": "cube", "meshed_dim": 2}, "mesh the interior"),
    ],
)
def test_unsuitable_cells(shared_tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read_mesh(write_msh(shared_tmp_path / "a.msh", **options), COMM)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.msh", "Point(1) = {0, 0, 0};", "MeshFormat"),
        ("a.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n", "no cells"),
        ("a.msh", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0", "cannot read"),
        ("a.xdmf", "<Xdmf", "cannot read"),
        ("a.xdmf", "<Xdmf><Domain/></Xdmf>", "no Grid"),
        ("a.stl", "", ".msh or an .xdmf"),
        ("absent.msh", None, "no mesh file"),
    ],
)
def test_bad_files(shared_tmp_path, name, content, message):
    if content is not None:
        on_root(COMM, lambda: (shared_tmp_path / name).write_text(content))
    with pytest.raises(InputError, match=message):
        read_mesh(shared_tmp_path / name, COMM)


def write_two_regions(path, dim, start, width, is_joined=False):
    """A unit cube, and another of this width from (start, 0, 0)."""

    def add_cube(occ, x, width):
        if dim == 1:
            return dim, occ.addLine(occ.addPoint(x, 0, 0), occ.addPoint(x + width, 0, 0))
        return dim, (occ.addRectangle if dim == 2 else occ.addBox)(x, 0, 0, *[width] * dim)

    with gmsh_model({"Mesh.MeshSizeMax": 0.4}) as gmsh:
        regions = [add_cube(gmsh.model.occ, 0, 1), add_cube(gmsh.model.occ, start, width)]
        if is_joined:
            gmsh.model.occ.fragment(regions, [])
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    ("start", "width", "is_joined", "count"),
    [
        pytest.param(1, 1, False, 1, id="matching nodes"),
        pytest.param(1, 0.7, False, 1, id="other nodes"),
        pytest.param(0.3, 0.3, False, 1, id="one inside the other"),
        pytest.param(1, 0.7, True, 0, id="joined"),
        pytest.param(1.001, 1, False, 0, id="apart"),
    ],
)
def test_unjoined_regions_get_a_warning(shared_tmp_path, dim, start, width, is_joined, count):
    path = shared_tmp_path / "a.msh"
    on_root(COMM, lambda: write_two_regions(path, dim, start, width, is_joined))
    _, warnings = read_mesh_and_warnings(path, COMM)
    assert ["BooleanFragments" in warning for warning in warnings] == [True] * count
