# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Your own mesh, boundary conditions and effective mass
#
# With a mass that depends on position, the weak form is
#
# $$\int \frac{\nabla \psi \cdot \nabla v}{2m} + V \psi v \, dx = E \int \psi v \, dx.$$
#
# Where no Dirichlet condition holds, it implies $\partial \psi / \partial n = 0$. This demo solves
# it on half of the unit disc, meshed by gmsh with curved cells.

# +
from mpi4py import MPI

# isort: split
import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh
from scipy.special import jn_zeros

from fem_ks import solve_schroedinger, write_eigenstates

comm = MPI.COMM_WORLD
ARC = 1

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    geo = gmsh.model.geo
    corners = [(0, 0), (1, 0), (0, 1), (-1, 0)]
    centre, right, top, left = (geo.addPoint(x, y, 0, meshSize=0.2) for x, y in corners)
    arcs = [geo.addCircleArc(right, centre, top), geo.addCircleArc(top, centre, left)]
    surface = geo.addPlaneSurface([geo.addCurveLoop([*arcs, geo.addLine(left, right)])])
    geo.synchronize()
    gmsh.model.addPhysicalGroup(1, arcs, ARC)
    gmsh.model.addPhysicalGroup(2, [surface], 1)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(3)
data = model_to_mesh(gmsh.model, comm, rank=0, gdim=2)
gmsh.finalize()
# -

# Fix $\psi = 0$ on the arc only. The diameter is then a mirror, and the states are those of the
# whole disc that are even in $y$: $E = j_{l,k}^2 / 2$, where $j_{l,k}$ is a zero of Bessel's $J_l$.

# +
V = fem.functionspace(data.mesh, ("Lagrange", 4))
on_arc = fem.locate_dofs_topological(V, 1, data.facet_tags.find(ARC))
bcs = [fem.dirichletbc(0.0, on_arc, V)]

disc = solve_schroedinger(V, states=5, bcs=bcs)
exact = np.sort([jn_zeros(l, 2) for l in range(5)], axis=None)[:5] ** 2 / 2
error = np.abs(disc.eigenvalues / exact - 1).max()
if comm.rank == 0:
    print(f"Half disc: {disc.eigenvalues} Ha, relative error {error:.1e}")
assert error < 1e-5
# -

# Now make the particle heavier towards the rim, and add a potential that is a `Function`.

# +
x = ufl.SpatialCoordinate(data.mesh)
slope = fem.Function(V)
slope.interpolate(lambda x: 3 * x[0])
graded = solve_schroedinger(V, slope, states=5, bcs=bcs, mass=1 + ufl.dot(x, x))
write_eigenstates("out_own_mesh", graded)
# -

# The matrices are PETSc's, without the rows and columns of the fixed dofs.

# +
H, M = graded.hamiltonian, graded.overlap
q = M.createVecRight()
q.array[:] = graded.functions[0].x.array[graded.free_dofs]
quotient = q.dot(H * q) / q.dot(M * q)
if comm.rank == 0:
    print(f"Graded mass: E = {graded.eigenvalues[0]:.8f} Ha, qᵀHq / qᵀMq = {quotient:.8f} Ha")
assert np.isclose(quotient, graded.eigenvalues[0], rtol=1e-10)
# -
