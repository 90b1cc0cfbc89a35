# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Convergence in the cell size and in the degree
#
# With elements of degree $p$ and size $h$, a smooth state's energy has an error of order $h^{2p}$.
# This demo measures that order for the ground state of the unit square, $E = \pi^2$.

# +
from mpi4py import MPI

# isort: split
import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

from fem_ks import solve_schroedinger

comm = MPI.COMM_WORLD


def measure_error(cells_per_side, degree):
    square = mesh.create_unit_square(comm, cells_per_side, cells_per_side)
    return solve_schroedinger(square, degree=degree).eigenvalues[0] / np.pi**2 - 1


counts = np.array([4, 8, 16])
by_size = {p: np.array([measure_error(n, p) for n in counts]) for p in (1, 2, 3)}
for p, errors in by_size.items():
    order = np.log2(errors[-2] / errors[-1])
    if comm.rank == 0:
        print(f"Degree {p}: relative error {errors[-1]:.1e} at h = 1/16, order {order:.2f}")
    assert abs(order - 2 * p) < 0.1
# -

# On a fixed mesh, the error falls exponentially with the degree. That is why fem-ks prefers a few
# cells of high degree.

# +
degrees = [1, 2, 3, 4, 6]
by_degree = np.array([measure_error(4, p) for p in degrees])
assert np.all(by_degree[1:] < by_degree[:-1] / 10)

if comm.rank == 0:
    figure = Figure(figsize=(9, 4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for p, errors in by_size.items():
        left.loglog(1 / counts, errors, "o-", label=f"degree {p}")
    left.set(xlabel="h", ylabel="relative error of E")
    left.legend()
    right.semilogy(degrees, by_degree, "o-")
    right.set(xlabel="degree, at h = 1/4")
    figure.savefig("convergence.png")
# -
