# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Four mixers on the lead atom
#
# The Kohn-Sham equations are a fixed-point problem. A potential $V$ gives orbitals, those give a
# density, and the density gives a potential $g(V)$. Feeding $g(V)$ straight back overshoots, so a
# mixer builds the next $V$ from the residual $f = g(V) - V$:
#
# - **linear**: $V \leftarrow V + \alpha f$.
# - **adaptive**: $V_i \leftarrow V_i + \beta_i f_i$. At each point $\beta_i$ grows by $\alpha$, up
#   to a cap, while $f_i$ keeps its sign, and falls back to $\alpha$ when the sign flips.
# - **broyden**: $V \leftarrow V - G f$, where the inverse Jacobian $G$ starts as $-\alpha$ and gets
#   a rank-one update from each step.
# - **anderson**: a linear step from the combination of recent potentials whose residual is least.
#
# This demo solves lead in the LDA with each, and plots the density-weighted residual
# $(\int \rho f^2)^{1/2}$. The three-dimensional solver uses the same four mixers.

# +
from matplotlib.figure import Figure

from fem_ks import solve_atom

atoms = {
    mixer: solve_atom("Pb", mixer=mixer, accuracy=1e-8)
    for mixer in ("linear", "adaptive", "broyden", "anderson")
}
for mixer, atom in atoms.items():
    print(f"{mixer:<9}{len(atom.residuals):3} steps, {atom.total_energy:.8f} Ha")
# -

# They differ in the path, and must not differ in where it ends.

# +
energies = [atom.total_energy for atom in atoms.values()]
assert all(atom.converged for atom in atoms.values())
assert max(energies) - min(energies) < 1e-8
# -

# The two mixers that learn the Jacobian need several times fewer steps.

# +
figure = Figure(layout="constrained")
axes = figure.subplots()
for mixer, atom in atoms.items():
    axes.semilogy(range(1, len(atom.residuals) + 1), atom.residuals, ".-", label=mixer)
axes.set(title="Lead, LDA", xlabel="step", ylabel="residual (Ha)")
axes.legend()
figure.savefig("mixers.png", dpi=150)
# -
