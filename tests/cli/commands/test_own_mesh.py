"""What is doubtful about the user's mesh reaches the result."""

import json

import pytest

from fem_ks.mesh.gmsh_model import gmsh_model


@pytest.mark.parametrize(
    ("command", "ranks"), [("schroedinger", 2), ("scf H --pseudo gth --dry-run", 1)]
)
def test_unjoined_regions_are_among_the_warnings(run_cli, tmp_path, command, ranks):
    with gmsh_model({"Mesh.MeshSizeMin": 6}) as gmsh:
        gmsh.model.occ.addBox(-6, -6, -6, 12, 12, 12)
        gmsh.model.occ.addBox(6, -6, -6, 12, 12, 12)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / "a.msh"))
    done = run_cli(*command.split(), "--mesh", tmp_path / "a.msh", "--json", ranks=ranks)
    assert "not joined, for example at (6, " in " ".join(json.loads(done.stdout)["warnings"])
    assert done.stderr.count("not joined") == 1
