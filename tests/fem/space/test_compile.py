"""Form compilation in a cache that jobs share, and die in."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from mpi4py import MPI

from fem_ks.fem.space.compile import compile_expression

# The integral of x over the unit interval, which is 1/2.
SCRIPT = """
from mpi4py import MPI
import dolfinx, ufl
from fem_ks.fem.space.compile import compile_form

mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4)
form = compile_form(ufl.SpatialCoordinate(mesh)[0] * ufl.dx)
assert abs(mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form)) - 0.5) < 1e-14
"""


@pytest.mark.slow
def test_racing_jobs_succeed_after_a_killed_one(run_python, tmp_path):
    compiler = tmp_path / "cc"
    cache = tmp_path / "cache"

    def run_job(ranks):
        env = {"FEM_KS_CACHE": cache, "CC": f"sh {compiler}"}
        return run_python("-c", SCRIPT, ranks=ranks, env=env).returncode

    compiler.write_text("kill -9 $PPID")
    assert run_job(1) == -9
    assert list(cache.rglob("*.c")), "FFCx's lock file should have been left behind"

    compiler.write_text('exec cc "$@"')
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(run_job, [1, 2])) == [0, 0]
    assert len(list(cache.glob("form-*"))) == 1

    compiler.write_text("exit 1")
    assert run_job(1) == 0


def test_a_failing_compiler_is_bad_input_on_every_rank(run_python, tmp_path):
    done = run_python("-c", SCRIPT, ranks=2, env={"FEM_KS_CACHE": tmp_path, "CC": "false"})
    assert done.stderr.count("InputError: a form did not compile") == 2


@pytest.mark.mpi
def test_an_expression_takes_its_values_at_the_points():
    import dolfinx
    import ufl

    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    square = compile_expression(mesh.comm, ufl.SpatialCoordinate(mesh)[0] ** 2, np.array([[0.5]]))
    cells = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
    midpoints = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], 0].mean(axis=1)
    assert square.eval(mesh, cells).ravel() == pytest.approx(midpoints**2)
