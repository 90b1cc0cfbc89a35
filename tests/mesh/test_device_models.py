"""Reading gmsh models: every format gives the same, and a script can only draw."""

import numpy as np
import pytest
from surroundings import PLANE, TIP

from fem_ks import InputError
from fem_ks.mesh.device.fill import mesh_device
from fem_ks.mesh.device.model import read_model
from fem_ks.mesh.gmsh_model import gmsh_model
from fem_ks.mesh.points import Grading
from fem_ks.mesh.refine import measure_volumes

GRADING = Grading(np.zeros((1, 3)), np.ones(1), np.ones(1), np.full(1, np.inf), 0.8)
BALL = 4 / 3 * np.pi * 4**3


def measure(path, conductors=("tip",), dielectrics=None):
    """The volumes of the first conductor and of the dielectrics."""
    model = read_model(path, conductors, {"oxide": 4.0} if dielectrics is None else dielectrics)
    mesh = mesh_device(model, GRADING, 10.0, 1.5, [], np.ones(1))
    volumes = measure_volumes(mesh.points, mesh.cells)
    return volumes @ (mesh.conductors[:, 4] == 0), volumes @ (mesh.permittivity == 4)


def test_flat_triangles_keep_a_spheres_volume(tmp_path):
    (tmp_path / "tip.geo").write_text(TIP)
    assert measure(tmp_path / "tip.geo") == pytest.approx((BALL, 64000), rel=1e-2)


def test_a_cad_file_has_its_parts_by_number_or_by_a_scripts_names(tmp_path):
    (tmp_path / "tip.geo").write_text(TIP.split("Physical")[0])
    with gmsh_model() as gmsh:
        gmsh.merge(str(tmp_path / "tip.geo"))
        gmsh.write(str(path := tmp_path / "tip.step"))
    assert measure(path, ["volume3"], {"volume2": 4.0}) == pytest.approx((BALL, 64000), rel=1e-2)
    names = 'Physical Volume("oxide") = {2}; Physical Volume("tip") = {3};'
    (tmp_path / "names.geo").write_text(names)
    (tmp_path / "both.geo").write_text(
        'SetFactory("OpenCASCADE"); Merge "tip.step"; Include "names.geo";'
    )
    assert measure(tmp_path / "both.geo") == pytest.approx((BALL, 64000), rel=1e-2)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_mesh_gives_its_surfaces(tmp_path, version):
    text = TIP.split("Physical")[0] + "BooleanFragments{ Volume{:}; Delete; }{}"
    text += 'Physical Volume("oxide") = {2}; Physical Volume("tip") = {3};'
    text += 'Physical Volume("all") = Volume{:};\n'
    (tmp_path / "tip.geo").write_text(text)
    options = {
        "Mesh.MeshSizeFromCurvature": 12,
        "Mesh.ElementOrder": 2,
        "Mesh.MshFileVersion": version,
    }
    with gmsh_model(options) as gmsh:
        gmsh.merge(str(tmp_path / "tip.geo"))
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / "tip.msh"))
    assert measure(tmp_path / "tip.msh") == pytest.approx((BALL, 64000), rel=1e-2)


def test_a_script_may_loop_and_say_how_to_mesh(tmp_path):
    text = """\ufeff/* gates, in the built-in kernel */\r
    DefineConstant[ w = {30, Min 1, Max 99, Step 1, Name "Parameters/w"} ]; lc = 0.01;\r
    For i In {1:4}\r
      Point(i) = {w * Cos(i * Pi / 2), w * Sin(i * Pi / 2), -15, lc};\r
    EndFor\r
    For i In {1:4}
      Line(i) = {i, i % 4 + 1};
    EndFor
    Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Transfinite Curve{:} = 500; Recombine Surface{1};
    low[] = Extrude {0, 0, 10} { Surface{1}; Layers{80}; Recombine; };
    high[] = Extrude {0, 0, 30} { Surface{low[0]}; };
    Physical Volume(Sprintf("layer%g", 1)) = {low[1]}; Physical Volume("air") = {high[1]};
    Color Red { Surface{1}; } Field[1] = MathEval; Field[1].F = "0.01"; Background Field = 1;
    Geometry.Tolerance = 1e-7; Mesh.MeshSizeMax = 0.1; Mesh 3; Save "out.msh";
    """
    (tmp_path / "gates.geo").write_text(text, "utf-8")
    assert measure(tmp_path / "gates.geo", [], {"layer1": 4.0}) == pytest.approx((0, 18000))
    assert [path.name for path in tmp_path.iterdir()] == ["gates.geo"]


@pytest.mark.parametrize(
    "line",
    [
        'System "touch MARK";',
        'SystemCall "touch MARK";',
        'NonBlockingSystemCall "touch MARK";',
        'StringToName["Sys" + "tem"] "touch MARK";',
        'S2N[StrCat("Sys", "tem")] "touch MARK";',
        'Field[1] = ExternalProcess; Field[1].CommandLine = "touch MARK"; Background Field = 1;',
        'Printf("x") > "MARK";',
        'Print "MARK";',
        'CreateDir "MARK";',
        'Include "inner.geo";',
        'Merge "inner.txt";',
        'x = "/*"; System "touch MARK"; y = "*/";',
        'If (0) "EndIf" EndIf OnelabRun("a", "touch MARK");',
    ],
)
def test_a_script_cannot_act(tmp_path, line):
    mark = tmp_path / "mark"
    for name in ("inner.geo", "inner.txt", "model.geo.opt"):
        (tmp_path / name).write_text(f'System "touch {mark}";')
    (tmp_path / "model.geo").write_text(PLANE + line.replace("MARK", str(mark)))
    if line.startswith("Printf"):  # which is left out
        measure(tmp_path / "model.geo", ["plane"], {})
    else:
        with pytest.raises(InputError, match=r"\.geo"):
            read_model(tmp_path / "model.geo", [], {})
    assert not mark.exists()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.geo", PLANE + "Box(2) = {0, 0, 0, width, 1, 1};", "line 7.*'width'"),
        ("a.geo", "Point(1) = {0, 0, 0};", "no volume"),
        ("a.geo", 'Include "a.geo";', "includes itself"),
        ("a.geo", "", "no volume"),
        ("a.step", PLANE, "a.step"),
        ("a.msh", 'System "true";', "MeshFormat"),
        ("a.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 2", "a.msh"),
        ("a.stl", "", ".geo, .step or .msh"),
    ],
)
def test_an_unreadable_model_is_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_model(tmp_path / name, [], {})
