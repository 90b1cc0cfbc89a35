"""Equations of state of 12 crystals against ABINIT's: PBE, the same PseudoDojo table.

With --all-electron, of 5 crystals with ZORA against the mean of FLEUR's and WIEN2k's.

    mpirun -n 2 python benchmarks accuracy equations_of_state
    python benchmarks accuracy equations_of_state Al-FCC --spacing 0.06   # the study's own k-points

The structures, the protocol and the measure ν are those of Bosoni et al., Nat. Rev. Phys. 6, 45
(2024), where ν ≤ 0.1 is excellent agreement and ν ≤ 0.33 good. Only the k-points are fewer.
"""

import argparse
import json
import time

import numpy as np
from ase import Atoms
from mpi4py import MPI
from numpy.polynomial import Polynomial
from runners import DATA, DOJO

from fem_ks import FemKS

# The largest distance between k-points, in 1/Å with the factor 2π. The study takes 0.06 for all.
CASES = {
    "C-Diamond": 0.3,
    "Si-Diamond": 0.2,
    "Na-BCC": 0.15,
    "Al-FCC": 0.1,
    "Cu-FCC": 0.1,
    "W-BCC": 0.15,
    "Au-FCC": 0.2,
    "Li-X2O": 0.3,
    "Mg-XO": 0.3,
    "Zn-XO": 0.3,
    "Ti-XO2": 0.25,
    "Re-XO3": 0.25,
}
ALL_ELECTRON = {"Si-Diamond": 0.25, "Mg-XO": 0.4, "Al-FCC": 0.12, "Ag-FCC": 0.2, "Cu-FCC": 0.2}
SMEARING = "fermi-dirac:0.00225"
# Shares of the central volume. It comes first, since the mesh is made there and then follows.
SCALES = np.array([1, 1.02, 1.04, 1.06, 0.98, 0.96, 0.94])
EXCELLENT, GOOD = 0.1, 0.33


def create_crystal(name, prototypes, volume):
    """A crystal such as Ti-XO2, with so many Å³ per atom."""
    element, kind = name.split("-")
    prototype = prototypes[kind]
    symbols = [element if species == "X" else species for species in prototype["species"]]
    cell = np.array(prototype["cell_for_unit_volume"]) * np.cbrt(len(symbols) * volume)
    return Atoms(symbols, scaled_positions=prototype["fractional"], cell=cell, pbc=True)


def choose_grid(atoms, spacing):
    """One grid for all volumes, which keeps to the spacing at the smallest."""
    lengths = 2 * np.pi * atoms.cell.reciprocal().lengths() / np.cbrt(SCALES.min())
    return tuple(int(count) for count in np.ceil(lengths / spacing))


def compute_energies(atoms):
    """The free energy at each of the volumes, in eV per atom. Collective."""
    cell, energies = atoms.cell.array.copy(), []
    for scale in SCALES:
        atoms.set_cell(cell * np.cbrt(scale), scale_atoms=True)
        energies.append(atoms.get_potential_energy(force_consistent=True) / len(atoms))
    return np.array(energies)


def fit_birch_murnaghan(volumes, energies):
    """Give (V0, B0, B1), which are NaN if there is no minimum, and the root mean square misfit.

    The third-order Birch-Murnaghan energy is a cubic in x = V^(-2/3), so the fit is linear.
    """
    points = volumes ** (-2 / 3)
    cubic = Polynomial.fit(points, energies, 3)
    slope, second, third = (cubic.deriv(order) for order in (1, 2, 3))
    minima = (x.real for x in slope.roots() if x.imag == 0 and x.real > 0 and second(x.real) > 0)
    x = next(minima, np.nan)
    parameters = x**-1.5, 4 / 9 * second(x) * x**3.5, 4 + 2 / 3 * x * third(x) / second(x)
    return np.array(parameters), np.std(cubic(points) - energies)


def compare(ours, theirs):
    """Give the differences of V0, B0 and B1 in percent, and ν."""
    differences = 200 * (ours - theirs) / (ours + theirs)
    return differences, np.linalg.norm(differences / [1, 20, 400])


def show(line):
    if MPI.COMM_WORLD.rank == 0:
        print(line, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="CRYSTAL", help="any of the study's")
    parser.add_argument("--all-electron", action="store_true")
    parser.add_argument("--accuracy", type=float, default=1e-4, help="in Ha per atom")
    parser.add_argument("--spacing", type=float, help="of the k-points, in 1/Å with the factor 2π")
    args = parser.parse_args()
    data = json.loads((DATA / "solids_eos.json").read_text())
    entries, measures = data["unaries"] | data["oxides"], []
    cases, peer, method = CASES, "abinit_dojo04", {"pseudo": str(DOJO)}
    if args.all_electron:
        cases, peer = ALL_ELECTRON, "ae"
        method = {"pseudo": "all-electron", "relativity": "zora", "xc": "pbe"}
    if unknown := set(args.names) - set(entries):
        parser.error(f"the study has no {min(unknown)}")
    show("V0 is in Å³ per atom, B0 in eV/Å³, and the misfit in eV per atom.")
    show(
        f"{'':<11}{'Spacing':>8}{'Grid':>10}{'V0':>9}{'B0':>8}{'B1':>7}"
        f"{'V0 %':>8}{'B0 %':>8}{'B1 %':>8}{'ν':>7}{'Misfit':>9}{'Wall s':>8}"
    )
    for name in args.names or cases:
        start, entry = time.perf_counter(), entries[name]
        spacing = args.spacing or cases.get(name, 0.15)
        atoms = create_crystal(name, data["prototypes"], entry["Vc"])
        grid = choose_grid(atoms, spacing)
        atoms.calc = FemKS(**method, smearing=SMEARING, kpoints=grid, accuracy=args.accuracy)
        fit, misfit = fit_birch_murnaghan(entry["Vc"] * SCALES, compute_energies(atoms))
        differences, nu = compare(fit, np.array(entry[peer]))
        measures.append(nu)
        show(
            f"{name:<11}{spacing:8g}{','.join(map(str, grid)):>10}"
            f"{fit[0]:9.4f}{fit[1]:8.4f}{fit[2]:7.3f}{''.join(f'{d:+8.3f}' for d in differences)}"
            f"{nu:7.3f}{misfit:9.1e}{time.perf_counter() - start:8.0f}"
        )
    for bound in (EXCELLENT, GOOD):
        show(f"ν ≤ {bound}: {sum(nu <= bound for nu in measures)} of {len(measures)}")


if __name__ == "__main__":
    main()
